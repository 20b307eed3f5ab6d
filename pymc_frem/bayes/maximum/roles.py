"""What each unknown does to the rates: its size, whether it acts as a rate, and whether any data could tell it."""

from contextlib import suppress

import numpy as np

from pymc_frem._errors import InvalidLaw, ModelError
from pymc_frem.bayes.maximum.link import Link
from pymc_frem.bayes.maximum.variables import HIERARCHICAL, Unknowns

_MODERATE = 0.2  # the slope of a log rate from which an unknown is not taken to be near an end of its range
_SEARCH = 25  # factors of e over which such a value is looked for
_NUDGES = 10.0 ** np.arange(-14.0, 9.0)  # of an unknown with no ends, to find its scale
_SMALL_CHANGE = 1e-4  # in an output: far above rounding, and still linear
_TRIALS, _SCATTER = 3, 0.3  # points at which the map is examined, and the spread of their logs
_EQUAL = 1e-6  # between slopes
_RANK = 1e-6  # a singular value, of slopes scaled to length 1, that is 0 but for the error of the differences
_NAMED = 8  # the most unknowns that a message lists


def _change(link: Link, numbers: np.ndarray, p: int, moved: float) -> np.ndarray | None:
    try:
        here, there = link.outputs_of(np.array([numbers, np.where(np.arange(len(numbers)) == p, moved, numbers)]))
    except InvalidLaw:
        return None
    return there - here


def _scale(link: Link, numbers: np.ndarray, p: int) -> float:
    """Return the change in an unknown with no ends that moves some output by about 1."""
    for nudge in _NUDGES.tolist():
        if (change := _change(link, numbers, p, numbers[p] + nudge)) is None:
            return nudge
        if (size := np.abs(change).max()) > _SMALL_CHANGE:
            return float(nudge / size)
    return 1.0


def _usual(link: Link, numbers: np.ndarray, p: int) -> float:
    """Return a number near its start at which an unknown with one end has a moderate effect."""
    low, high = link.unknowns.low[p], link.unknowns.high[p]
    end = low if np.isfinite(low) else high

    def effect(number: float) -> float:
        point = np.where(np.arange(len(numbers)) == p, number, numbers)
        change = _change(link, point, p, end + (number - end) * 1.01)
        return 0.0 if change is None else float(np.abs(change).max() / 0.01)

    best, most = numbers[p], effect(numbers[p])
    for factor in (np.e, 1 / np.e):
        for _ in range(_SEARCH):
            if most >= _MODERATE or (there := effect(further := end + (best - end) * factor)) <= 1.5 * most:
                break
            best, most = further, there
    return best


def _jacobians(link: Link, numbers: np.ndarray) -> np.ndarray:
    """Return the Jacobians at some valid points around `numbers`. Scattered points avoid a chance zero."""
    logs, normal = np.log(link.unknowns.inward(numbers, "a start")), np.random.default_rng(0).standard_normal
    found = []
    for size in _SCATTER * np.repeat([1.0, 0.1, 0.01, 1e-3], _TRIALS):
        with suppress(InvalidLaw):
            found.append(link.jacobian(logs + size * normal(len(logs))))
        if len(found) == _TRIALS:
            break
    return np.array(found or [link.jacobian(logs)])


def _refuse_combinations(link: Link, jacobians: np.ndarray) -> None:
    """Refuse unknowns of which some change leaves every output as it is."""
    size, stuck = jacobians.shape[2], []
    for slopes in jacobians:
        slopes = np.vstack([slopes / np.maximum(np.linalg.norm(slopes, axis=0), 1e-300), np.zeros((size, size))])
        _, sizes, axes = np.linalg.svd(slopes, full_matrices=False)
        stuck.append(np.linalg.norm(axes[sizes < _RANK], axis=0) > 1e-3)
    if not (involved := np.all(stuck, axis=0)).any():
        return
    names = np.array(link.unknowns.names)
    if (idle := names[~jacobians.any(axis=(0, 1))]).size:
        raise ModelError(
            f"{idle.tolist()[0]!r} has no effect on the likelihood near the start, or only by steps, so it cannot be "
            "estimated. Is a covariate always 0, or is it inside a comparison? Fix it with `pm.do`, or pass `initvals`."
        )
    owner, free = link.variables.owner[link.used], link.variables.free
    owners, counts = np.unique(owner[involved], return_counts=True)
    # The non-centred form: every entry of a vector can make up for other variables.
    effects = [k for k, count in zip(owners, counts, strict=True) if 1 < count == (owner == k).sum()]
    if effects and len(owners) > 1:
        effect = max(effects, key=lambda k: (owner == k).sum())
        others = " and ".join(repr(free[k].name) for k in owners if k != effect)
        raise ModelError(
            f"The entries of {free[effect].name!r} can make up for any change in {others}, so only their priors tell "
            f"them apart, as in a non-centred hierarchical model. {HIERARCHICAL}"
        )
    listed = ", ".join(map(repr, names[involved][:_NAMED].tolist())) + " and others" * bool(involved.sum() > _NAMED)
    raise ModelError(
        f"{listed} enter the likelihood only as a combination, so no data can tell them apart. Make one of them a "
        "number, or give the combination one name."
    )


def settle(link: Link, start: np.ndarray) -> None:
    """Give the link's unknowns their scales and roles near the numbers `start`, or refuse them."""
    plain = link.unknowns
    usual, scale = np.where(plain.is_bounded, plain.outward(plain.usual), start), np.ones(len(plain))
    for p in np.flatnonzero(~plain.is_bounded).tolist():
        if plain.is_real[p]:
            scale[p] = _scale(link, start, p)
        else:
            usual[p] = _usual(link, start, p)
    link.unknowns = _scaled(plain, usual, scale)
    jacobians = _jacobians(link, start)
    _refuse_combinations(link, jacobians)

    slopes, touched = jacobians[:, : link.size], jacobians.any(axis=0)
    same = ((np.abs(slopes - 1.0) < _EQUAL) | (slopes == 0)).all(axis=(0, 1)) & ~touched[link.size :].any(axis=0)
    touched = touched[: link.size]
    kinds = [block.series.parameters for block in link.blocks]
    is_rate = same & ~touched[~np.concatenate([own.is_rate for own in kinds])].any(axis=0)
    is_rate &= (plain.low == 0) & (plain.high == np.inf)
    is_noise = same & ~touched[~np.concatenate([own.is_noise for own in kinds])].any(axis=0) & ~plain.is_real
    is_noise &= (plain.low == 0) & np.isin(plain.high, (1.0, np.inf))
    largest = np.abs(slopes[0]).max(axis=0)
    even = (
        (np.abs(slopes - slopes[0, np.abs(slopes[0]).argmax(axis=0), np.arange(len(plain))]) < _EQUAL) | ~touched
    ).all(axis=(0, 1))
    intercept = even & plain.is_real & (largest > 0)
    for p in np.flatnonzero(plain.is_real & ~even).tolist():
        # Beside an intercept only a covariate's spread matters, however far from 0 it is.
        if touched[touched[:, p]][:, intercept | is_rate].any(axis=1).all():
            own = slopes[0, touched[:, p], p]
            scale[p] /= np.clip(own.std(), 1e-3, 1.0) if own.std() > _EQUAL else 1.0
    link.unknowns = found = _scaled(plain, usual, scale)
    found.is_rate, found.is_noise, found.levers = is_rate, is_noise, 1.0 * (intercept | is_rate)[None]


def _scaled(plain: Unknowns, usual: np.ndarray, scale: np.ndarray) -> Unknowns:
    found = plain.scaled(usual, scale)
    assert isinstance(found, Unknowns)
    return found
