"""Networks to and from SBML, the exchange format of systems biology."""
