"""Kernels of the forward-reverse engine: steering half paths, drawing them, and joining them."""
