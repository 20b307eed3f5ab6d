"""Reaction networks inside PyMC models. No other part imports PyMC or PyTensor."""
