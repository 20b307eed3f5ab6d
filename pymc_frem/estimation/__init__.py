"""From starting values to the maximum of a likelihood, and to what can be said about it.

`starts` is phase I. Chains then run by `em` (as published) or `accelerated`, and `ascent` takes Newton steps to the
optimum, which `geometry` describes. `optima` compares several optima, `verdict` turns the best into numbers and
warnings, and `profiles` follows profile likelihoods from it.
"""
