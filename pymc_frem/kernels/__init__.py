"""Compiled loops on plain arrays.

Symbols follow the paper. Reaction j of J has the jump nu_j, the rate c_j and the law g_j. On a path it fires R_j times,
and F_j is the integral of g_j. q are the rates that a path was simulated with, M counts paths, d species, P parameters,
and u intervals.
"""
