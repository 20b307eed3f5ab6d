"""Whether one fit's model is a special case of another's, and the likelihood-ratio test between them.

Twice the gain in log-likelihood is compared with a chi-squared distribution (Wilks 1938). A rate of 0 is on the
boundary of its range, where that becomes a mixture of chi-squared distributions (Self and Liang 1987).
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pymc_frem._errors import warn
from pymc_frem.data.series import Series
from pymc_frem.results.stored import Stored

_PROBES = 200  # observed states, and as many random ones, so that different laws will not agree at all by chance
_NOISE_ERRORS, _NOISE_FLOOR = 4, 0.01  # a statistic within so many Monte Carlo errors of 0, plus the floor, may be 0


class _Part(NamedTuple):
    """A reaction, or a species' noise."""

    kind: tuple  # what it does: the jump, or the species and the kind of noise
    slot: int  # its parameter, or -1
    factor: np.ndarray  # what multiplies that, at each probe


def _parts(series: Series, species: list[str], probes: np.ndarray) -> list[_Part]:
    """Describe a model's reactions and noises in a form that does not depend on its names for parameters."""
    kinetics, measurement, ones = series.kinetics, series.measurement, np.ones(len(series.parameters))
    order, fixed = [kinetics.species.index(name) for name in species], measurement.arguments(ones)
    jacobians = series.parameters.coefficients(ones).jacobian[0], measurement.jacobian
    rate_slots, noise_slots = ((own @ np.arange(1, len(ones) + 1)).astype(int) - 1 for own in jacobians)
    factors = np.nan_to_num(kinetics.factors(probes[:, np.argsort(order)]), posinf=0.0, neginf=0.0)
    parts = [_Part(tuple(jump[order]), rate_slots[j], factors[:, j]) for j, jump in enumerate(kinetics.jumps)]
    for name, s in zip(species, order, strict=True):
        slot = noise_slots[s]
        parts.append(_Part((name, measurement.kinds[s]), slot, np.full(1, fixed[s] if slot < 0 else 1.0)))
    return [part for part in parts if part.factor.any()]


def _same_data(one: Series, other: Series) -> bool:
    def distributions(series: Series) -> dict[str, list]:
        return {series.kinetics.species[s]: [*own.counts, *own.chances] for s, own in series.initial.items()}

    if set(one.kinetics.species) != set(other.kinetics.species) or distributions(one) != distributions(other):
        return False
    order = [other.kinetics.species.index(name) for name in one.kinetics.species]
    pairs = (one.path, other.path), (one.time, other.time), (one.values, other.values[:, order])
    return all(np.array_equal(*pair, equal_nan=True) for pair in pairs)


def zeros_needed(small: Series, large: Series) -> int | None:
    """Count the larger model's rates that are 0 in the smaller; None if that is no special case of it.

    Its other parameters may be fixed, or tied together. Propensities are compared at many states, not as text.
    """
    if len(small.parameters.names) >= len(large.parameters.names) or not _same_data(small, large):
        return None
    species, generator = list(small.kinetics.species), np.random.default_rng(0)
    seen = np.abs(np.nan_to_num(small.values)).round()[generator.integers(len(small.values), size=_PROBES)]
    probes = np.vstack([seen, np.floor((seen + 10) * 2 * generator.random(seen.shape) ** 2)])
    left = _parts(small, species, probes)
    # For each parameter: one of the smaller model's, or -1, and a factor on it; or None for 0.
    settings: dict[int, tuple[int, float] | None] = {}
    for part in sorted(_parts(large, species, probes), key=lambda part: part.slot):  # the fixed ones choose first
        setting = None
        for k, own in enumerate(left):
            if own.kind == part.kind:
                ratio = float(own.factor.max() / part.factor.max())
                free = part.slot >= 0 or (own.slot < 0 and np.isclose(ratio, 1.0, 1e-9))
                if free and np.allclose(own.factor, ratio * part.factor, 1e-9, 0.0):
                    setting = left.pop(k).slot, float(f"{ratio:.9g}")
                    break
        if part.slot < 0 and setting is None:
            return None
        if part.slot >= 0 and settings.setdefault(part.slot, setting) != setting:
            return None
    return None if left else list(settings.values()).count(None)


def tail(statistic: float, degrees: int, zeros: int) -> float:
    """Return the p-value of the statistic, where the smaller model sets `zeros` rates to 0.

    With one rate on the boundary, half of the fits put it at 0. With more, that mixture is an upper bound.
    """
    from scipy.stats import chi2

    if statistic <= 0:
        return 1.0
    fewer = chi2.sf(statistic, degrees - 1) if degrees > 1 else 0.0
    return float((chi2.sf(statistic, degrees) + fewer) / 2 if zeros else chi2.sf(statistic, degrees))


def ratio_tests(fits: Mapping[str, Stored]) -> dict[str, dict[str, Any]]:
    """Test each fit that has special cases among the others against the one with the most parameters."""
    tests: dict[str, dict[str, Any]] = {}
    for name, large in fits.items():
        for other, small in sorted(fits.items(), key=lambda item: -len(item[1].names)):
            if len(small.names) >= len(large.names) or (zeros := zeros_needed(small.series, large.series)) is None:
                continue
            statistic = 2 * (large.fit["loglik"].item() - small.fit["loglik"].item())
            error = 2 * np.hypot(large.fit["loglik_mcse"].item(), small.fit["loglik_mcse"].item())
            noise = _NOISE_ERRORS * error + _NOISE_FLOOR
            if not np.isfinite(statistic + error):
                warn(
                    f"There is no test of {name!r} against {other!r}, as one of them has no log-likelihood with a "
                    "known error. Finish that fit first."
                )
                statistic = np.nan
            elif statistic < -noise:
                warn(f"{name!r} fits worse than its special case {other!r}, so it is not at its maximum. Fit it again.")
                statistic = np.nan
            degrees = len(large.names) - len(small.names)
            if zeros == degrees == (large.fit["estimate"] == 0).sum() and abs(statistic) < noise:
                statistic = 0.0  # they are the same model, whatever the Monte Carlo noise says
            statistic = np.maximum(statistic, 0.0)
            tests[name] = {"against": other, "lr": statistic, "lr_mcse": error}
            tests[name]["p_value"] = tail(statistic, degrees, zeros)
            break
    return tests
