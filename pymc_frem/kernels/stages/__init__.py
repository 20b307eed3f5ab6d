"""One individual moving between stages: its filter, and its paths."""
