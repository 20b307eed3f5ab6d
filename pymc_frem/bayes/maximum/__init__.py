"""The maximum of a PyMC model's likelihood over its free variables, whatever lies between them and its SRNs."""
