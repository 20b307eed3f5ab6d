"""Where each path starts: its first row, and the distribution of its first state."""
