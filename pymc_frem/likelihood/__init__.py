"""Likelihoods behind one interface: value, score, information and error."""
