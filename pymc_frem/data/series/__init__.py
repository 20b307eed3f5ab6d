"""Observations bound to a network: the record that they become, and how it is written back."""

from pymc_frem.data.series.record import Series
from pymc_frem.data.series.stages import StageSeries

__all__ = ["Series", "StageSeries"]
