"""Data in which each path is one individual, and a column names the stage that it is in."""
