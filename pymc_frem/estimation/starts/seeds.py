"""The chains' seeds: the user's `initvals`, or values spread around the data's scale, from which phase I starts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_frem._errors import ModelError
from pymc_frem._workers import Seed
from pymc_frem.network.network import check_names, named_values

Initvals = Mapping[str, float] | Sequence[Mapping[str, float]] | None
_APART = 2.0  # standard errors by which a chain is set back from a start that it would share
_SPREAD = 3.0  # seeds lie within this factor of the centre, so that chains that agree show something


def read_initvals(initvals: Any, names: Sequence[str], chains: int) -> np.ndarray:
    """Check `initvals` and return them as an array (1 or chains, parameters), with NaN where none is given."""
    listed = isinstance(initvals, list | tuple)
    if listed and len(initvals) not in (1, chains):
        raise ModelError(f"`initvals` must be one dict, or one for each of the {chains} chains, not {len(initvals)}.")
    rows = []
    for given in initvals if listed else [{} if initvals is None else initvals]:
        check_names(given, names, "initvals", complete=False)
        present = [name for name in names if name in given]
        values = dict(zip(present, named_values(given, present, "initvals"), strict=True))
        if extreme := [name for name in present if not 1e-100 < values[name] < 1e100]:
            raise ModelError(f"`initvals` gives {extreme[0]!r} the value {values[extreme[0]]:g}; a start is positive.")
        rows.append([values.get(name, np.nan) for name in names])
    return np.array(rows)


def chain_seeds(given: np.ndarray, scale: np.ndarray, chains: int, seed: Seed) -> np.ndarray:
    """Spread seeds over a Latin hypercube around the centre. A single given point is the first seed."""
    centre = np.where(np.isnan(given), scale, given)
    levels = np.linspace(-1.0, 1.0, chains) if chains > 1 else np.zeros(1)
    powers = seed.generator().permuted(np.tile(levels[:, None], len(scale)), axis=0)
    if len(given) == 1:
        # A given value takes the place of the middle level, which would otherwise repeat it.
        for p in np.flatnonzero(~np.isnan(given[0])):
            powers[np.abs(powers[:, p]).argmin(), p] = powers[0, p]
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
