"""Where a variable's prior lets it lie. A fit takes nothing else from the prior."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.logprob.transforms import IntervalTransform, LogOddsTransform, LogTransform
from pytensor.graph.traversal import ancestors
from pytensor.tensor.type import TensorType

from pymc_frem.bayes.graphs import UNCOMPILED, current_array, parents, unravel
from pymc_frem.bayes.maximum.expressions import labels_of
from pymc_frem.network.declarations import range_text

_BESIDE = 1e-9  # of an end, at which the prior is tried on either side of it
_BESIDE_ZERO = 1e-30


def _transforms(variable: Any, model: Any) -> list[Any]:
    """List the sampler's transforms and PyMC's usual one, as the first may be switched off or add a constraint."""
    usual = getattr(transforms, "_default_transform", lambda *_: None)(variable.owner.op, variable)
    both = filter(None, (usual, model.rvs_to_transforms.get(variable)))
    return [part for transform in both for part in getattr(transform, "transform_list", [transform])]


def _by_transforms(variable: Any, model: Any) -> tuple[Any, Any] | None:
    low, high = -np.inf, np.inf
    for part in _transforms(variable, model):
        ends: list[Any] = [0.0, 1.0 if isinstance(part, LogOddsTransform) else np.inf]
        if isinstance(part, IntervalTransform):
            pairs = zip(part.args_fn(*variable.owner.inputs), (-np.inf, np.inf), strict=True)
            ends = [far if end is None else current_array(pt.as_tensor(end)) for end, far in pairs]
        elif not isinstance(part, LogTransform | LogOddsTransform) and getattr(part, "name", "") != "log_exp_m1":
            return None
        if any(end is None for end in ends):
            return None
        low = np.maximum(low, ends[0])
        high = np.minimum(high, ends[1])
    return low, high


def _excluded(variable: Any, points: np.ndarray) -> np.ndarray | None:
    """Mask the `points` (n, ...) at which a prior has no density, or return None if it cannot be asked.

    A distribution of several entries together has one answer for them all.
    """
    value = variable.type()
    try:
        logp = pytensor.function([value], pm.logp(variable, value, warn_rvs=False), mode=UNCOMPILED)
        with np.errstate(all="ignore"):
            return np.array([np.asarray(logp(np.asarray(point, variable.dtype))) == -np.inf for point in points])
    except Exception:  # a prior may have no log-probability at all, and a fit does not need one
        return None


def _candidates(variable: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return the numbers (n, ...) at which a support may end: 0, 1, and the arguments of the prior and its parts."""
    candidates = [np.zeros(shape), np.ones(shape)]
    for part in ancestors(variable.owner.inputs):
        if isinstance(part.type, TensorType) and (value := current_array(part)) is not None:
            shared = value.size == 1 or value.shape == shape[len(shape) - value.ndim :]
            if shared and np.isfinite(value).any():
                candidates.append(np.broadcast_to(np.squeeze(value) if value.size == 1 else value, shape))
    return np.unique(np.array(candidates, float).reshape(len(candidates), -1), axis=0).reshape(-1, *shape)


def support_of(variable: Any, shape: tuple[int, ...], model: Any) -> tuple[Any, Any] | None:
    """Return the ends of a variable's entries, or None if its support is not a fixed range for each.

    A transform shows only the ends that a sampler needs, and not those of a truncated distribution's base or of a
    censored one. So the prior itself is tried on both sides of each number that could be an end.
    """
    if (ends := _by_transforms(variable, model)) is None:
        return None
    places = _candidates(variable, shape)
    step = np.where(np.isfinite(places), np.maximum(_BESIDE * np.abs(places), _BESIDE_ZERO), 0.0)
    excluded = _excluded(variable, np.concatenate([places - step, places + step]))
    if excluded is None or excluded.shape[1:] != shape:
        return ends
    below, above = np.split(excluded, 2)
    opens, closes = below & ~above, above & ~below
    # A gap in the middle, as a mixture may have, is no end.
    inside = ~below | ~above
    first = np.where(inside, places, np.inf).min(axis=0)
    last = np.where(inside, places, -np.inf).max(axis=0)
    low = np.where((opens & (places == first)).any(axis=0), first, -np.inf)
    high = np.where((closes & (places == last)).any(axis=0), last, np.inf)
    return np.maximum(ends[0], low), np.minimum(ends[1], high)


def ruled_out(model: Any, free: Sequence[Any], shapes: Sequence[tuple[int, ...]], estimate: np.ndarray) -> list[str]:
    """Word a note on each of the `free` variables whose prior rules out its part of the flat `estimate`."""
    notes = []
    for variable, shape, numbers in zip(free, shapes, unravel(estimate, shapes), strict=True):
        ends = _by_transforms(variable, model) or (-np.inf, np.inf)
        outside = (numbers < ends[0]) | (numbers > ends[1])
        if not parents(variable.owner.inputs, model) and (excluded := _excluded(variable, numbers[None])) is not None:
            outside |= (excluded[0] if excluded[0].shape == shape else excluded.any()) & np.isfinite(numbers)
        if outside.any():
            k = int(outside.argmax())
            low, high = (np.broadcast_to(end, shape).flat[k] for end in support_of(variable, shape, model) or ends)
            support = "" if low <= numbers.flat[k] <= high else f" {range_text((float(low), float(high)))}"
            notes.append(
                f"The estimate of {labels_of(model, variable.name, shape)[k]}, {numbers.flat[k]:.4g}, lies outside its "
                f"prior's support{support}. A fit keeps a variable only within one range. If it is itself a rate, that "
                "is the range that the network gives it, so declare any other there."
            )
    return notes
