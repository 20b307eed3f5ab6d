"""The stage engine, which solves the master equation of single individuals, many thousands at a time."""
