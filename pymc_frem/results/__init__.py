"""Results to and from ArviZ."""
