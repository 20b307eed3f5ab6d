"""Changes at known times, such as `at 30: S -> V @ coverage`: how they are written, and when they come.

A change is a reaction that is off while time passes. One *by chance* runs alone for an instant, at the rate that makes
its firings binomial or Poisson, so that the engines treat it as they do any slice of time. One *by number* fires a
given number of times, which is a map of the state.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import ModelError
from pymc_frem._rows import ranks
from pymc_frem.network.expression import NAME, Call, Expression, call, evaluate, fold, names, parse, substitute
from pymc_frem.network.printing import as_text

NO_CHANGE = -1
_PREFIX = re.compile(r"(at|after)\s++([^:@]++):(.*)", re.DOTALL)
_EVERY = re.compile(r"(?<=\S)\s++every\s++(?=[\w(.])")
_SETTING = re.compile(rf"\s*({NAME})\s*=(?![=>])(.*)", re.DOTALL)
_LEAST_LEFT = 1e-30  # the chance of staying that stands for none, so that the rate of a sure change is finite
_ROUNDING = 1e-12  # relative; a change so near to a row is at its very time, as 3 * 0.1 is at 0.3


@dataclass(frozen=True)
class Change:
    """When a reaction acts, and how. `amount` is its chance, its mean or its number of firings."""

    after: bool  # a row at its very time does not yet see it
    times: tuple[Expression, ...]
    period: Expression | None
    prefix: str  # as it is printed
    amount: Expression = 0.0
    by_number: bool = False
    is_chance: bool = False

    @property
    def timing(self) -> set[str]:
        """The names that its times read."""
        return {name for part in (*self.times, self.period or 0.0) for name in names(part)}

    def acting(self, amount: Expression, reactants: Mapping[str, int], products: Mapping[str, int]) -> "Change":
        """Return the change that `->` means, which for a sure chance is one by number."""
        if not reactants:
            return replace(self, amount=amount)
        if sum(reactants.values()) > 1 or set(reactants) & set(products):
            raise ModelError(
                "at a known time, -> either takes single individuals out of one species by chance, as in `S -> V @ p`, "
                "or brings a Poisson number, as in `0 -> S @ m`. For a given number of firings, write =>"
            )
        if isinstance(amount, float) and not 0 <= amount <= 1:
            raise ModelError(f"the chance is {amount:g}, and must lie between 0 and 1")
        if amount == 1.0:
            return replace(self, amount=float(_limits.COUNT), by_number=True)
        return replace(self, amount=amount, is_chance=True)

    def counted(self, amount: Expression) -> "Change":
        """Return the change that `=>` means."""
        if isinstance(amount, float):
            whole_firings(np.array([amount]), "it")
        return replace(self, amount=amount, by_number=True)

    def settled(self, values: Mapping[str, Expression], covariates: Sequence[str]) -> "Change":
        """Put the `values` of constants and definitions into the times, and refuse any other name but a covariate."""
        *times, period = (fold(substitute(part, values), {}) for part in (*self.times, self.period or 0.0))
        settled = replace(self, times=tuple(times), period=None if self.period is None else period)
        if unknown := sorted(settled.timing - set(covariates)):
            raise ModelError(
                f"{unknown[0]!r} is in the time of a change, which must be known. Give it a value, or declare it as a "
                "covariate"
            )
        if isinstance(settled.period, float) and settled.period <= 0:
            raise ModelError("the time after `every` must be positive")
        return settled

    @property
    def rate(self) -> Expression:
        """The rate at which a unit of time makes the change, for each individual if it is a chance."""
        if not self.is_chance:
            return self.amount
        return call("negate", call("log", call("+", _complement(self.amount), _LEAST_LEFT)))

    @property
    def lone_chance(self) -> str | None:
        """The name that is the chance itself or its complement, and so lies between 0 and 1."""
        parts = (self.amount, _complement(self.amount)) if self.is_chance else ()
        return next((part for part in parts if isinstance(part, str)), None)


def _complement(chance: Expression) -> Expression:
    if isinstance(chance, Call) and chance.function == "-" and chance.arguments[0] == 1.0:
        return chance.arguments[1]
    return call("-", 1.0, chance)


def read_change(line: str) -> tuple[Change | None, list[str]]:
    """Split a line into its times, if it has any, and its reactions. Setting a count takes it all away first."""
    if (match := _PREFIX.fullmatch(line)) is None:
        return None, [line]
    times, *periods = map(parse, _EVERY.split(match[2]))
    if len(periods) > 1 or (periods and len(periods[0]) > 1):
        raise ModelError("`every` takes one length of time, as in `at 10 every 7:`")
    period = periods[0][0] if periods else None
    prefix = f"{match[1]} {', '.join(map(as_text, times))}" + ("" if period is None else f" every {as_text(period)}")
    change = Change(match[1] == "after", tuple(times), period, prefix)
    if "@" not in line and (setting := _SETTING.fullmatch(match[3])):
        return change, [f"{setting[1]} -> 0 @ 1", f"0 => {setting[1]} @ {setting[2]}"]
    return change, [match[3].strip()]


def whole_firings(amounts: np.ndarray, what: str) -> np.ndarray:
    """Check the `amounts` of a change by number, which only rounding may keep from being whole."""
    whole = np.round(amounts)
    is_valid = np.isclose(amounts, whole, rtol=1e-9, atol=0.0) & (whole >= 0) & (whole <= _limits.COUNT)
    if not is_valid.all():
        raise ModelError(
            f"After => a change fires a whole number of times from 0 up, but {what} would fire "
            f"{amounts[~is_valid][0]:g} times. Round the number with floor, or write -> for a random one."
        )
    return whole


def fired(states: np.ndarray, firings: float, needs: np.ndarray, jump: np.ndarray) -> np.ndarray:
    """Return how often a reaction that `needs` some reactants fires in `states` (n, species), as far as they last."""
    spare = states - needs
    used = (jump < 0) & (needs > 0)
    lasting = (spare[:, used] // -jump[used]).min(axis=1, initial=firings) + 1
    return np.minimum(lasting, firings) * (spare[:, needs > 0] >= 0).all(axis=1)


class Occasions(NamedTuple):
    """The changes along some paths, in the order in which they act."""

    knot: np.ndarray  # the latest row of covariates at or before each
    time: np.ndarray
    reaction: np.ndarray
    after: np.ndarray


def occasions(
    changes: Mapping[int, Change], low: np.ndarray, high: np.ndarray, covariates: Mapping[str, np.ndarray]
) -> Occasions:
    """Find the changes in spans of time from `low` up to but without `high`, each with its own `covariates`.

    A span of no length stands for that very time. Changes that coincide act in the order of their lines.
    """
    parts = [(np.empty(0, int), np.empty(0), np.empty(0, int), np.empty(0, bool))]
    for j, change in changes.items():
        period = None if change.period is None else _each(change.period, covariates, change, len(low))
        if period is not None and (period <= 0).any():
            raise ModelError(f"In `{change.prefix}:`, the time after `every` must be positive, not {period.min():g}.")
        for first in change.times:
            knot, time = _within(_each(first, covariates, change, len(low)), period, low, high, change)
            parts.append((knot, time, np.full(len(knot), j), np.full(len(knot), change.after)))
    knot, time, reaction, after = map(np.concatenate, zip(*parts, strict=True))
    order = np.lexsort((reaction, after, time, knot))
    is_again = ~np.diff(np.array([knot, time, reaction])[:, order]).any(axis=0)  # a line may name a time twice
    order = np.delete(order, 1 + np.flatnonzero(is_again))
    return Occasions(knot[order], time[order], reaction[order], after[order])


def _each(expression: Expression, covariates: Mapping[str, Any], change: Change, size: int) -> np.ndarray:
    with np.errstate(all="ignore"):
        numbers = evaluate(expression, covariates) + np.zeros(size)
    if not np.isfinite(numbers).all():
        raise ModelError(f"In `{change.prefix}:`, {as_text(expression)} is not a finite number for some covariates.")
    return numbers


def _within(
    first: np.ndarray, period: np.ndarray | None, low: np.ndarray, high: np.ndarray, change: Change
) -> tuple[np.ndarray, np.ndarray]:
    """List the spans that hold a time from `first` on, with that time."""
    span = np.arange(len(low))
    time = first
    if period is not None:
        earliest = np.maximum(np.floor((low - first) / period), 0.0)
        turns = np.maximum(np.floor((high - first) / period) + 2 - earliest, 0.0)
        if turns.sum() > _limits.CHANGES + 3 * len(low):
            raise ModelError(f"`{change.prefix}:` would act more than {_limits.CHANGES:,} times. Check its unit.")
        turns = turns.astype(int)
        span = span.repeat(turns)
        turn = earliest[span] + ranks(turns)
        time = first[span] + turn * period[span]
    for end in (high[span], low[span]):
        time = np.where(np.abs(time - end) <= _ROUNDING * np.maximum(np.abs(end), np.abs(first[span])), end, time)
    inside = (time == low[span]) | (low[span] < time) & (time < high[span])
    return span[inside], time[inside]
