"""The forward-reverse engine, for intervals between fully known states."""
