"""The state engine, which solves the master equation and so has no Monte Carlo error."""
