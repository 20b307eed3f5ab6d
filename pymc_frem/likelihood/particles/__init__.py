"""The forward-reverse particle filter, for hidden species and noisy counts."""
