"""The master equation for snapshots, in which all cells with one past share one solution."""
