"""The kernel of the particle filter."""
