"""What the model is: reaction text, rate expressions, and their tables for the kernels."""
