"""From starting values to the maximum of a likelihood, and to what can be said about it.

A `search` maximises a `target`. It takes its `starts` from phase I, and runs `chains` from them, or `em` as published.
Each climb is an `ascent`, by the steps that `geometry` gives. `optima` compares several tops, `profiles` follows
profile likelihoods from one, and `verdict` turns the best into numbers and warnings.
"""
