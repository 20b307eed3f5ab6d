"""Observations bound to a network: the record that they become, how it is made, and how it is written back."""

from pymc_frem.data.series.binding import bind, kinetics_on, with_usual_values
from pymc_frem.data.series.record import Series

__all__ = ["Series", "bind", "kinetics_on", "with_usual_values"]
