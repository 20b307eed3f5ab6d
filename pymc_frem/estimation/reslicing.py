"""A climb and its slices of time, each repeated until it suits the other."""

from collections.abc import Callable

import numpy as np

from pymc_frem.data.series import Series
from pymc_frem.data.slicing import is_finer, sliced
from pymc_frem.estimation.ascent import Optimum

MOST_CLIMBS = 4  # after which the slices' error is only measured


def settled_slices(
    series: Series,
    optimum: Optimum,
    tolerance: float,
    climb: Callable[[Series, np.ndarray], Optimum],
    *,
    beside: bool = True,
) -> tuple[Series, Optimum]:
    """Slice time finely enough around the `optimum`, and whenever that takes new knots, `climb` on from there.

    Unless the slices must serve the points `beside` the optimum too, they are checked at that alone.
    """
    for _ in range(MOST_CLIMBS):
        if not optimum.geometry.evaluation.contributions.found.all():
            return series, optimum
        finer = sliced(series, optimum.values, tolerance, optimum.geometry.covariance if beside else None)
        if not is_finer(finer, series):
            return finer, optimum
        series, optimum = finer, climb(finer, optimum.values)
    return sliced(series, optimum.values, np.inf), optimum
