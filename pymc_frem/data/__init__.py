"""What was seen: tables, observations and noise."""
