"""The climb on values alone, for a likelihood whose score is too noisy, or which has none."""
