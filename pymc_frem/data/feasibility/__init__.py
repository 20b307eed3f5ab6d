"""Proofs that a network cannot have produced the data, so that a typing error is refused and not fitted."""
