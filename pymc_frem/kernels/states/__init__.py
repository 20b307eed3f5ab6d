"""Kernels of the state engine: finite sets of states, and the master equation on them."""
