"""The options of `Observations` that describe a column of stages, checked as far as they can be without a network."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pymc_frem._errors import DataError
from pymc_frem.data.distributions import Distribution, Parametric, by_path_label
from pymc_frem.tables.numerals import label_key

EVERY_PATH = ""  # the key of a start that all paths share; no path has this label
ROUNDING = 1e-6  # by which shares may miss a sum of 1


@dataclass(frozen=True)
class Staging:
    """All names are still as the user wrote them: each may be a species, or one of the `labels`."""

    column: str
    labels: dict[str, list[str]]  # the species that each label stands for
    exact: list[str] | bool
    starts: dict[str, dict[str, float]]  # by path, the chance of each first stage

    @classmethod
    def of(cls, column: str, labels: Mapping[Any, Any], exact: Any, initial: Any) -> "Staging":
        meanings: dict[str, list[str]] = {}
        for label, given in labels.items():
            species = _names(given, f"`columns` for the label {label!r}")
            if not species or meanings.setdefault(label_key(label), species) != species:
                raise DataError(f"`columns` must give the label {label!r} one species, or one list of them.")
        timed = bool(exact) if exact is None or isinstance(exact, bool) else _names(exact, "`exact`")
        return cls(column, meanings, timed, _starts(initial))


def _names(given: Any, what: str) -> list[str]:
    several = list(given) if hasattr(given, "__iter__") and not isinstance(given, str | Mapping) else [given]
    if not all(isinstance(name, str | numbers.Real) for name in several):
        raise DataError(f"{what} must be a stage or a list of stages, not {given!r}.")
    return sorted(set(map(label_key, several)))


def written_chances(initial: Any) -> dict[str, Any]:
    """If any chance in a dict `initial` is text, return each as the start of a count that is 0 or 1."""
    chances = dict(initial.items()) if hasattr(initial, "items") and not hasattr(initial, "columns") else {}
    if not any(isinstance(chance, str | Distribution | Parametric) for chance in chances.values()):
        return {}
    return {
        label_key(stage): chance if isinstance(chance, Distribution | Parametric) else f"binomial(1, {chance})"
        for stage, chance in chances.items()
        if chance != 0
    }


def _starts(initial: Any) -> dict[str, dict[str, float]]:
    """Read `initial` as a stage, a dict of chances, or a DataFrame of either with a row for each path."""
    if initial is None:
        return {}
    if written := written_chances(initial):  # here they only say which stages are possible
        return {EVERY_PATH: dict.fromkeys(written, 1 / len(written))}
    if not hasattr(initial, "columns"):
        return {EVERY_PATH: _shares(initial, "`initial`")}
    rows = by_path_label(initial, "stage").fillna(0).to_dict("index")
    return {label: _shares(row, f"`initial` for the path {label}") for label, row in rows.items()}


def _shares(given: Any, what: str) -> dict[str, float]:
    if isinstance(given, str | numbers.Real):
        return {label_key(given): 1.0}
    if hasattr(given, "items") and all(isinstance(x, numbers.Real) and 0 <= float(x) <= 1 for _, x in given.items()):
        total = math.fsum(float(x) for _, x in given.items())
        if abs(total - 1) < ROUNDING:
            return {label_key(stage): float(x) / total for stage, x in given.items()}
    raise DataError(
        f"With `state`, {what} must be the first stage, or give each stage a number as its chance, like "
        "{'Well': 0.9, 'Ill': 0.1}. The chances must add up to 1. In a dict they may be expressions."
    )
