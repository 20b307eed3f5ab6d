"""The knots at which a series' time is sliced. `data.slicing` finds them."""

from dataclasses import dataclass

import numpy as np

from pymc_frem.network.laws.schedule import NO_KNOTS

EXACT_SLICING = 1e-3  # the error that slices may leave in an exact likelihood


@dataclass(frozen=True, eq=False)
class Slicing:
    """The `knots` of a series, and the errors that they left at the values for which they were last checked."""

    knots: np.ndarray
    shift: float = 0.0  # of any estimate, in its standard errors
    error: float = 0.0  # of the log-likelihood

    def reported(self, exact: bool) -> "Slicing":
        """An exact fit or value has an error of 0, unless the slices failed to meet its tolerance."""
        if not exact:
            return self
        return Slicing(self.knots, *(error if error > EXACT_SLICING else 0.0 for error in (self.shift, self.error)))


UNSLICED = Slicing(NO_KNOTS)
