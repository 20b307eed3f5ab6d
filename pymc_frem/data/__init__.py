"""The data as the likelihood sees them.

`Observations` holds the user's table. Bound to a network it is a `Series`, which `pose` cuts into independent pieces:
transitions between fully known states, and sequences that need a filter.
"""
