"""A file or a DataFrame becomes a clean table here. This part knows nothing of networks."""
