"""What each unknown does to the rates: its size, whether it acts as a rate, and whether any data could tell it."""

from contextlib import suppress

import numpy as np

from pymc_frem._errors import InvalidLaw, ModelError
from pymc_frem.bayes.maximum.link import Link
from pymc_frem.bayes.maximum.variables import HIERARCHICAL
from pymc_frem.data.probes import Probes
from pymc_frem.estimation.verdict.identifiability import is_timeless, redundant, separate_parts

_MODERATE = 0.2  # the slope of a log rate from which an unknown is not taken to be near an end of its range
_SEARCH = 25  # factors of e over which such a value is looked for
_TRIAL_CHANGES = 10.0 ** np.arange(-14.0, 9.0)  # of an unknown with no ends, to find its scale
_SMALL_CHANGE = 1e-4  # in an output: far above rounding, and still linear
_TRIALS = 3  # points at which the map is examined
_SCATTER = 0.3  # and the spread of their logs
_EQUAL = 1e-6  # between slopes
_CANCELLED = 1e-9  # the share of a slope that rounding leaves where it should cancel
_ROOMY = 10.0  # on the scale of an unknown that moves no rate, as one datum's change of 1 is a short way
_LEAST_SPREAD = 1e-3  # of a covariate's size; a scale from less would make values overflow
_MANY = 20  # unknowns
_NAMED = 8  # the most unknowns that a message lists


def _change(link: Link, numbers: np.ndarray, p: int, moved: float) -> np.ndarray | None:
    try:
        here, there = link.outputs_of(np.array([numbers, np.where(np.arange(len(numbers)) == p, moved, numbers)]))
    except InvalidLaw:
        return None
    return there - here


def _scale(link: Link, numbers: np.ndarray, p: int) -> float:
    """Return the change in an unknown with no ends that moves some output by about 1."""
    for trial in _TRIAL_CHANGES.tolist():
        if (change := _change(link, numbers, p, numbers[p] + trial)) is None:
            return trial
        if (size := np.abs(change).max()) > _SMALL_CHANGE:
            return float(trial / size)
    return 1.0


def _usual(link: Link, numbers: np.ndarray, p: int) -> float:
    """Return a number near its start at which an unknown with one end has a moderate effect."""
    low = link.unknowns.low[p]
    high = link.unknowns.high[p]
    end = low if np.isfinite(low) else high

    def effect(number: float) -> float:
        point = np.where(np.arange(len(numbers)) == p, number, numbers)
        change = _change(link, point, p, end + (number - end) * 1.01)
        return 0.0 if change is None else float(np.abs(change).max() / 0.01)

    best = numbers[p]
    most = effect(numbers[p])
    for factor in (np.e, 1 / np.e):
        for _ in range(_SEARCH):
            if most >= _MODERATE or (there := effect(further := end + (best - end) * factor)) <= 1.5 * most:
                break
            best, most = further, there
    return best


def _jacobians(link: Link, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the logs of some valid points around `numbers`, and the Jacobians. Scattering avoids a chance zero."""
    logs = np.log(link.unknowns.inward(numbers, "a start"))
    normal = np.random.default_rng(0).standard_normal
    points, jacobians = [], []
    for size in _SCATTER * np.repeat([1.0, 0.1, 0.01, 1e-3], _TRIALS):
        with suppress(InvalidLaw):
            jacobians.append(link.jacobian(point := logs + size * normal(len(logs))))
            points.append(point)
        if len(jacobians) == _TRIALS:
            break
    return np.array(points or [logs]), np.array(jacobians or [link.jacobian(logs)])


def _through_laws(link: Link, points: np.ndarray, jacobians: np.ndarray) -> np.ndarray:
    """Carry the Jacobians on to the propensities, since a law too may hold two parameters only as a combination."""
    carried = jacobians.copy()
    outputs = link.outputs(points)
    for block in link.blocks:
        parameters = block.series.parameters
        timeless = is_timeless(block.series)
        if parameters.simple and not timeless:
            continue
        probes = Probes(block.series, spread=True)
        for jacobian, values in zip(carried, np.exp(outputs[:, block.outputs]), strict=True):
            by_law = probes.jacobians(parameters.outward(values))
            slopes = np.vstack(by_law) * parameters.slope(values)
            # A rate whose reaction never had the chance to fire is left to the fit, as are the noise and the start.
            kept = ~parameters.in_laws | (parameters.is_rate & ~slopes.any(axis=0))
            if timeless:  # a faster network has the same stationary law
                moving, separate = separate_parts(block.series)
                reaction = np.repeat(np.arange(len(by_law)), [len(law) for law in by_law])
                for rows in (np.isin(reaction, np.array(moving)[part]) for part in separate):
                    slopes[rows] -= slopes[rows].sum(axis=0) / max(rows.sum(), 1)
            slopes = np.vstack([slopes / np.sqrt(max(len(slopes), 1)), np.diag(kept.astype(float))])
            jacobian[block.outputs] = np.linalg.qr(slopes, mode="r") @ jacobian[block.outputs]
    return carried * (np.abs(carried).max(axis=1) > _CANCELLED * np.abs(jacobians).max(axis=1))[:, None]


def _combined(jacobians: np.ndarray) -> np.ndarray:
    """Mask the unknowns of which some change leaves every output as it is, at all the points."""
    return np.all([redundant(slopes) for slopes in jacobians], axis=0)


def _refuse_effects(link: Link, combined: np.ndarray) -> None:
    """Refuse the non-centred form, in which all entries of a vector together can make up for other variables."""
    owner = link.variables.owner[link.used]
    free = link.variables.free
    owners, counts = np.unique(owner[combined], return_counts=True)
    effects = [k for k, count in zip(owners, counts, strict=True) if 1 < count == (owner == k).sum()]
    if effects and len(owners) > 1:
        effect = max(effects, key=lambda k: (owner == k).sum())
        others = " and ".join(repr(free[k].name) for k in owners if k != effect)
        raise ModelError(
            f"The entries of {free[effect].name!r} can make up for any change in {others}, so only their priors tell "
            f"them apart, as in a non-centred hierarchical model. {HIERARCHICAL}"
        )


def _refuse_combinations(link: Link, jacobians: np.ndarray) -> None:
    names = np.array(link.unknowns.names)
    combined = _combined(jacobians)
    hint = " Snapshots at stationarity fix rates only up to a common factor."
    hint *= any(is_timeless(block.series) for block in link.blocks)
    if idle := names[~jacobians.any(axis=(0, 1))].tolist():
        raise ModelError(
            f"{idle[0]!r} has no effect on the likelihood near the start, or only by steps, so it cannot be estimated. "
            f"Is a covariate always 0, or is it inside a comparison? Fix it with `pm.do`, or pass `initvals`.{hint}"
        )
    _refuse_effects(link, combined)
    if involved := names[combined].tolist():
        listed = ", ".join(map(repr, involved[:_NAMED])) + " and others" * (len(involved) > _NAMED)
        raise ModelError(
            f"{listed} enter the likelihood only as a combination, so no data can tell them apart. Make one of them a "
            "number, or give the combination one name. If this is a non-centred hierarchical model, its joint maximum "
            f"means nothing, so use `pm.sample`.{hint}"
        )


def refuse_large_hierarchy(link: Link) -> None:
    """Look for the non-centred form before any start is known, if the unknowns are so many that starts are slow."""
    plain = link.unknowns
    if len(plain) > _MANY:
        with suppress(InvalidLaw):  # `settle` will look again, from a valid point
            jacobians = _jacobians(link, plain.outward(plain.usual))[1]
            _refuse_effects(link, _combined(jacobians) & jacobians.any(axis=(0, 1)))


def _roles(link: Link, jacobians: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mask the unknowns that only multiply rates, those that only multiply a noise, and the intercepts."""
    plain = link.unknowns
    slopes = jacobians[:, : link.size]
    touched = np.asarray(jacobians.any(axis=0))
    factor = ((np.abs(slopes - 1.0) < _EQUAL) | (slopes == 0)).all(axis=(0, 1))
    factor &= ~touched[link.size :].any(axis=0) & (plain.low == 0)
    kinds = [block.series.parameters for block in link.blocks]
    touched = touched[: link.size]
    only_rates = ~touched[~np.concatenate([kind.is_rate for kind in kinds])].any(axis=0)
    only_noise = ~touched[~np.concatenate([kind.is_noise for kind in kinds])].any(axis=0)
    largest = slopes[0, np.abs(slopes[0]).argmax(axis=0), np.arange(len(plain))]
    even = ((np.abs(slopes - largest) < _EQUAL) | ~touched).all(axis=(0, 1)) & (largest != 0)
    is_noise = factor & only_noise & np.isin(plain.high, (1.0, np.inf))
    return factor & only_rates & (plain.high == np.inf), is_noise, even & plain.is_real


def settle(link: Link, start: np.ndarray) -> None:
    """Give the link's unknowns their scales and roles near the numbers `start`, or refuse them."""
    plain = link.unknowns
    usual = np.where(plain.is_bounded, plain.outward(plain.usual), start)
    scale = np.ones(len(plain))
    for p in np.flatnonzero(~plain.is_bounded).tolist():
        if plain.is_real[p]:
            scale[p] = _scale(link, start, p)
        else:
            usual[p] = _usual(link, start, p)
    link.unknowns = plain.scaled(usual, scale)
    points, jacobians = _jacobians(link, start)
    _refuse_combinations(link, _through_laws(link, points, jacobians))
    is_rate, is_noise, intercept = _roles(link, jacobians)
    slopes = jacobians[0, : link.size]
    scale[~slopes.any(axis=0)] *= _ROOMY
    levelled = np.asarray(slopes[:, intercept | is_rate].any(axis=1))
    for p in np.flatnonzero(plain.is_real & ~intercept & slopes.any(axis=0)).tolist():
        # Beside an intercept only a covariate's spread matters, however far from 0 it is.
        if levelled[moved := slopes[:, p] != 0].all() and (spread := slopes[moved, p].std()) > _EQUAL:
            scale[p] /= np.clip(spread, _LEAST_SPREAD, 1.0)
    link.unknowns = unknowns = plain.scaled(usual, scale)
    unknowns.is_rate = is_rate
    unknowns.is_noise = is_noise
    unknowns.levers = (intercept | is_rate)[None].astype(float)
