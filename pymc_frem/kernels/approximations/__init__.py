"""Differential equations that approximate a network. They give starting values and steer proposals."""
