"""The chains' seeds: the user's `initvals`, or values spread around the data's scale, from which phase I starts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_frem._errors import InvalidLaw, ModelError
from pymc_frem._rows import even_sample
from pymc_frem._workers import Seed
from pymc_frem.data.series import Series
from pymc_frem.estimation.centring import Centring
from pymc_frem.network.declarations import POSITIVE, range_text
from pymc_frem.network.groups import Groups
from pymc_frem.network.laws.parameters import Parameters
from pymc_frem.network.network import check_names, named_values
from pymc_frem.network.spreading import spread

Initvals = Mapping[str, float] | Sequence[Mapping[str, float]] | None
_APART = 2.0  # standard errors by which a chain is set back from a start that it would share
_CHECKED = 2000  # intervals in which a start is checked
_RETREATS = 6  # and halvings of its way to a valid point
_SPREAD = 3.0  # seeds lie within this factor of the centre, so that chains that agree show something


def read_initvals(initvals: Any, names: Sequence[str], chains: int, groups: Groups) -> np.ndarray:
    """Check `initvals` and return them as an array (1 or chains, parameters), with NaN where none is given."""
    listed = isinstance(initvals, list | tuple)
    if listed and len(initvals) not in (1, chains):
        raise ModelError(f"`initvals` must be one dict, or one for each of the {chains} chains, not {len(initvals)}.")
    rows = []
    for given in initvals if listed else [{} if initvals is None else initvals]:
        given = spread(groups, given, names, "initvals")
        check_names(given, names, "initvals", complete=False)
        present = [name for name in names if name in given]
        values = dict(zip(present, named_values(given, present, "initvals"), strict=True))
        rows.append([values.get(name, np.nan) for name in names])
    return np.array(rows)


def starting_values(given: np.ndarray, parameters: Parameters, names: Sequence[str]) -> np.ndarray:
    """Convert what `read_initvals` gave to values. A climb cannot leave the end of a range, so that is refused."""
    far = ~parameters.is_real & ((given - parameters.low <= 1e-100) | (np.abs(given) >= 1e100))
    if (bad := far | (parameters.is_shape & (given >= parameters.high))).any():
        p = np.argwhere(bad)[0][-1]
        ends = parameters.low[p], parameters.high[p]
        need = "positive" if ends == POSITIVE or parameters.is_noise[p] else f"inside the range {range_text(ends)}"
        raise ModelError(f"`initvals` gives {names[p]!r} the value {given[bad][0]:g}; a start is {need}.")
    return parameters.inward(given, "initvals")


def valid_start(series: Series, values: np.ndarray, safe: np.ndarray | None = None) -> np.ndarray:
    """Check that every law is valid in the observed states. If not, go towards `safe` values, or else raise."""
    if series.parameters.simple:
        return values
    rows = series.ends[even_sample(len(series.ends), _CHECKED)]
    schedule = series.schedule(rows)
    for _ in range(_RETREATS):
        try:
            inner = series.parameters.coefficients(values, schedule, 0).inner
            for at in (rows - 1, rows):
                series.kinetics.check(series.values[at[series.known[at]]], inner[series.known[at]])
            return values
        except InvalidLaw:
            if safe is None:
                raise
            values = np.sqrt(values) * np.sqrt(safe)
    return values if safe is None else safe


def chain_seeds(
    given: np.ndarray, scale: np.ndarray, chains: int, seed: Seed, centring: Centring | None = None
) -> np.ndarray:
    """Spread seeds over a Latin hypercube around the centre. A single given point is the first seed."""
    centre = np.where(np.isnan(given), scale, given)
    if centring is not None:
        centre = np.where(np.isnan(given), scale * np.exp(centring.offset(np.log(centre / scale))), given)
    levels = np.linspace(-1.0, 1.0, chains) if chains > 1 else np.zeros(1)
    powers = seed.generator().permuted(np.tile(levels[:, None], len(scale)), axis=0)
    if len(given) == 1:
        # A given value takes the place of the middle level, which would otherwise repeat it.
        for p in np.flatnonzero(~np.isnan(given[0])):
            powers[np.abs(powers[:, p]).argmin(), p] = powers[0, p]
    if centring is not None:
        powers[: len(given)] *= np.isnan(given)
        powers = centring.scattered(powers)
    seeds = centre * _SPREAD**powers
    seeds[: len(given)] = np.where(np.isnan(given), seeds[: len(given)], given)
    return seeds


def keep_apart(starts: np.ndarray, seeds: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Move each start that phase I has brought close to an earlier one some way back towards its seed.

    Chains that begin at one point cannot disagree. `information` is that of the log parameters, roughly.
    """

    def size(change: np.ndarray) -> float:
        return float(np.sqrt(abs(change @ information @ change)))

    logs = np.log(starts)
    for k in range(1, len(logs)):
        back = np.log(seeds[k]) - logs[k]
        if min(size(logs[k] - other) for other in logs[:k]) < _APART / 2:
            logs[k] += back * min(1.0, _APART / max(size(back), 1e-300))
    return np.exp(logs)
