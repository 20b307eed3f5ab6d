"""The data cut into independent pieces, whose log-likelihoods add up."""
