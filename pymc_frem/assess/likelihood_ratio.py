"""The likelihood-ratio test between a fit and a special case of its model.

Twice the gain in log-likelihood is compared with a chi-squared distribution (Wilks 1938). At the edge of a
parameter's range that becomes a mixture of chi-squared distributions (Self and Liang 1987). Neither holds if the
special case leaves a parameter without effect (Davies 1977).
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_frem._errors import warn
from pymc_frem.assess.nesting import Nesting, nesting
from pymc_frem.results.stored import Stored
from pymc_frem.tables.table import listed

_NOISE_ERRORS, _NOISE_FLOOR = 4, 0.01  # a statistic within so many Monte Carlo errors of 0, plus the floor, may be 0


def tail(statistic: float, degrees: int, zeros: int) -> float:
    """Return the p-value of the statistic, where the smaller model puts `zeros` parameters at an edge.

    With one on the boundary, half of the fits put it there. With more, that mixture is an upper bound.
    """
    from scipy.stats import chi2

    if statistic <= 0:
        return 1.0
    fewer = chi2.sf(statistic, degrees - 1) if degrees > 1 else 0.0
    return float((chi2.sf(statistic, degrees) + fewer) / 2 if zeros else chi2.sf(statistic, degrees))


def _further_degrees(small: Stored, large: Stored, edges: int) -> int:
    """Allow for untested parameters that are at an edge in the smaller fit.

    Each that the larger fit moves off it adds to the statistic as a tested one does. If tested ones are at `edges` too,
    then even one that stays makes the statistic larger, by less than a degree of freedom would.
    """
    still = {name for name, edge in zip(large.names, large.edge, strict=True) if edge}
    freed = sum(name not in still for name, edge in zip(small.names, small.edge, strict=True) if edge)
    return max(freed, int(edges > 0 and small.edge.any()))


def _special_case(large: Stored, fits: Mapping[str, Stored]) -> tuple[str, Nesting] | None:
    """Find the special case with the most parameters, and if possible one that loses none of the larger model's."""
    cases = []
    for other, small in sorted(fits.items(), key=lambda item: -len(item[1].names)):
        if len(small.names) < len(large.names) and (how := nesting(small.series, large.series, small.own, large.own)):
            if not how.lost:
                return other, how
            cases.append((other, how))
    return cases[0] if cases else None


def ratio_tests(fits: Mapping[str, Stored]) -> dict[str, dict[str, Any]]:
    """Test each fit that has special cases among the others against the one with the most parameters."""
    tests: dict[str, dict[str, Any]] = {}
    for name, large in fits.items():
        if (special := _special_case(large, fits)) is None:
            continue
        other, (edges, lost) = special
        small = fits[other]
        statistic = 2 * (large.fit["loglik"].item() - small.fit["loglik"].item())
        error = 2 * np.hypot(large.fit["loglik_mcse"].item(), small.fit["loglik_mcse"].item())
        noise = _NOISE_ERRORS * error + _NOISE_FLOOR
        if not np.isfinite(statistic + error):
            warn(
                f"There is no test of {name!r} against {other!r}, as one of them has no log-likelihood with a known "
                "error. Finish that fit first."
            )
            statistic = np.nan
        elif statistic < -noise:
            warn(f"{name!r} fits worse than its special case {other!r}, so it is not at its maximum. Fit it again.")
            statistic = np.nan
        elif lost:
            warn(
                f"There is no p-value for {name!r} against {other!r}. That special case does not determine "
                f"{listed(lost)}, so the statistic `lr` has no chi-squared distribution. Set it beside its values on "
                f"data that are simulated from {other!r}.",
                UserWarning,
            )
        degrees = len(large.names) - len(small.names)
        if edges == degrees == np.count_nonzero(large.edge) and abs(statistic) < noise:
            statistic = 0.0  # they are the same model, whatever the Monte Carlo noise says
        statistic = np.maximum(statistic, 0.0)
        p_value = np.nan if lost else tail(statistic, degrees + _further_degrees(small, large, edges), edges)
        tests[name] = {"against": other, "lr": statistic, "lr_mcse": error, "p_value": p_value}
    return tests
