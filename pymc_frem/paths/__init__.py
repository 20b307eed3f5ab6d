"""Whole paths through the data: bridges, smoothing and one-step prediction."""
