"""Many fits at once, and what a planned experiment would give."""
