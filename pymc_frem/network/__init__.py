"""The model: reaction text and rate laws, their parameters, and the kinetics that they are compiled to."""
