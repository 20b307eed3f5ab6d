"""The kernels that move many particles on together, by events where those are few and otherwise by leaps."""
