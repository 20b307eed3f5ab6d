"""The likelihoods in the forms that samplers need: fixed functions of the rates, and unbiased estimates."""
