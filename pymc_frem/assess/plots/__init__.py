"""Pictures of results. Each takes `ax` and returns axes. Users' names are drawn as plain text."""
