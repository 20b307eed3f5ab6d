"""Parameters that no counts could tell apart, found before a fit starts.

The data speak only through the propensities. So if some change in the parameters leaves every propensity as it is, in
every state and at all the times and covariates of the data, no fit can determine it.
"""

import numpy as np

from pymc_frem.data.probes import Probes
from pymc_frem.data.series import Series
from pymc_frem.network.expression import COMPARISONS, names, parts
from pymc_frem.network.printing import as_text

_ROUNDING = 1e-9  # the relative error of slopes that are worked out from the laws
_DIFFERENCES = 1e-6  # and of those that are finite differences
_TRIALS = 3  # random points of the parameters; a dependence must show at all of them
_SCATTER = 0.2  # of their logs


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(map(repr, words[:-1])), repr(words[-1])]))


def redundant(slopes: np.ndarray, error: float = _DIFFERENCES) -> np.ndarray:
    """Mark the parameters of which some change leaves every output as it is, given `slopes` (outputs, parameters)."""
    size = slopes.shape[1]
    slopes = slopes / (np.abs(slopes).max(axis=0, initial=0.0) + 1e-300)  # so that no square underflows
    slopes = np.vstack([slopes / (np.linalg.norm(slopes, axis=0) + 1e-300), np.zeros((size, size))])
    _, sizes, axes = np.linalg.svd(slopes, full_matrices=False)
    return np.linalg.norm(axes[sizes < error], axis=0) > 1e3 * error


def is_timeless(series: Series) -> bool:
    """Tell whether the data are only snapshots at stationarity."""
    return series.source._stationary and not np.diff(series.time)[series.ends - 1].any()


def separate_parts(series: Series) -> tuple[list[int], np.ndarray]:
    """Return the reactions that change a count, and a mask of those for each separate part of the network."""
    kinetics = series.kinetics
    changed = kinetics.jumps[:, : kinetics.counted] != 0
    moving = np.flatnonzero(changed.any(axis=1)).tolist()  # the others make only what is neither measured nor read
    if not moving:
        return moving, np.empty((0, 0), bool)
    touched = np.array([changed[j] | np.isin(np.arange(kinetics.counted), list(kinetics.inputs(j))) for j in moving])
    touched &= changed.any(axis=0)
    return moving, np.unique(np.linalg.matrix_power(touched @ touched.T, len(moving)), axis=0)


def _sets_the_pace(series: Series, free: np.ndarray) -> str | None:
    """Name one of some `free` parameters that together can speed up the network, or a separate part of it, evenly."""
    parameters = series.parameters
    moving, separate = separate_parts(series)
    if not moving or not free.any():
        return None
    shift = _SCATTER * np.random.default_rng(0).standard_normal(len(parameters))
    blocks = Probes(series, spread=True).jacobians(parameters.outward(parameters.usual * np.exp(shift)))
    slopes = np.vstack([blocks[j] for j in moving]) * free
    slopes /= np.maximum(np.linalg.norm(slopes, axis=0), 1e-300)
    if not all(sizes := [len(blocks[j]) for j in moving]):
        return None
    for part in separate:
        goal = np.repeat(part.astype(float), sizes)
        change = np.linalg.lstsq(slopes, goal, rcond=_ROUNDING)[0]
        if np.allclose(slopes @ change, goal, atol=1e-6):
            return parameters.names[np.flatnonzero(np.abs(change) > 1e-6)[-1]]
    return None


def unidentified(series: Series, free: np.ndarray | None = None) -> str | None:
    """Say which of the `free` parameters (by default all) cannot be estimated, and why, or return None."""
    parameters = series.parameters
    if is_timeless(series) and (name := _sets_the_pace(series, parameters.in_laws & (True if free is None else free))):
        return (
            "Snapshots at stationarity fix the rates only up to a common factor, since a faster network has the same "
            f"stationary law. Fix one rate, with a line like `{name} = 1`. The others are then in its unit."
        )
    if parameters.simple:
        return None
    sizes = [name for noise in parameters.declared.noises for name in names(noise.sd)]
    free = parameters.in_laws & (True if free is None else free) & ~np.isin(parameters.names, sizes)
    unknown = {name for name, is_free in zip(parameters.names, free, strict=True) if is_free}
    for part in (part for law in parameters.laws for part in parts(law) if part.function in COMPARISONS):
        if inside := [name for name in names(part) if name in unknown]:
            return (
                f"{inside[0]!r} is inside the comparison {as_text(part)}, where the likelihood has no slope to follow. "
                "Make it a constant and `compare` fits at a few values, or write the law with max, min or hill."
            )
    probes = Probes(series, spread=True)
    generator = np.random.default_rng(0)
    rows = []
    for _ in range(_TRIALS):
        numbers = parameters.outward(parameters.usual * np.exp(_SCATTER * generator.standard_normal(len(parameters))))
        slopes = np.vstack([np.zeros(len(free)), *probes.jacobians(numbers)])[:, free]
        # A rate whose reaction never had the chance to fire is left to the fit, which has its own words for that.
        idle = ~slopes.any(axis=0) & parameters.is_rate[free]
        rows.append(redundant(slopes, _ROUNDING) & ~idle)
    if not (stuck := np.all(rows, axis=0)).any():
        return None
    involved = [
        name for name, is_stuck in zip(np.array(parameters.names)[free].tolist(), stuck, strict=True) if is_stuck
    ]
    hint = " Does a covariate have only one value, or does a step lie outside the data's times?"
    hint *= bool(parameters.declared.conditions)
    if len(involved) == 1:
        return f"{involved[0]!r} has no effect on any propensity in these data, so it cannot be estimated.{hint}"
    return (
        f"{_listed(involved)} enter the propensities only as a combination, so no data can tell them apart. If one is "
        f"known, give its value (a line like `{involved[-1]} = 10`). Otherwise check the spelling, or give the "
        f"combination one name.{hint}"
    )
