"""Compiled loops on plain arrays. Symbols follow the paper: nu, g, c, R, F; q are the rates simulated with."""
