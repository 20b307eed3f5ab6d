"""From starting values to the maximum."""
