"""Which starts the fit of one network gets, and with them which climb."""

from contextlib import suppress
from functools import cache, partial

import numpy as np

from pymc_frem._workers import Seed, Workers
from pymc_frem.estimation.settings import Settings
from pymc_frem.estimation.starts.network import NetworkStarts
from pymc_frem.estimation.starts.wide import WideStarts
from pymc_frem.estimation.target import Target
from pymc_frem.likelihood.engine import OUT_OF_REACH
from pymc_frem.likelihood.leaps.admission import has_few, is_large


def starts_for(
    target: Target, given: np.ndarray, settings: Settings, seed: Seed, workers: Workers
) -> NetworkStarts | WideStarts:
    """Start a climb on values where leaps alone can serve, or would be cheaper at the best point known."""
    [series] = target.blocks
    wide = cache(partial(WideStarts, target, given, settings, seed.child("wide"), workers))
    usual = cache(partial(NetworkStarts, target, given, settings, seed))
    if series.parameters.declined is not None:
        return wide()
    if settings.recipe.chooses and is_large(series):
        # The usual starts are quicker, and are sound unless some counts are near 0.
        best = wide().best if has_few(series) else usual().best
        with suppress(*OUT_OF_REACH):  # the other engines may not take that point
            if settings.recipe.make(target.problems[0], seed).wants_leaps(best):
                return wide()
    return usual()
