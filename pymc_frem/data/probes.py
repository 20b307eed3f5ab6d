"""The rate laws at points that are typical of the data, which show what size each parameter has and what it does.

A threshold matters most near the counts, an exponent near 1 and an effect near 0. No law is treated specially: a
parameter's *usual* number is the one at which a change in it reshapes the law moderately over those points.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_frem.data.names import parametric
from pymc_frem.data.series import Series
from pymc_frem.network.expression import COMPARISONS, Call, Expression, call, evaluate, names, parts
from pymc_frem.network.laws.derivatives import log_derivative
from pymc_frem.network.laws.parameters import Parameters
from pymc_frem.network.laws.schedule import NO_KNOTS

_POINTS = 400
_GRID = 10.0 ** np.array(sorted(np.arange(-12.0, 12.1, 0.25), key=abs))  # values that are tried, the plainest first
_MODERATE = 0.4  # the spread, over the points, of a law's slope in a log value
_PLAINNESS = 0.01  # the cost of a value for each factor of e from 1, which only breaks ties
_NEARLY_SURE = 1e-12  # keeps the odds of a chance of 1 finite
_DISPLACED = 0.3  # in the logs; at 0 an amplitude would hide what its phase does


def _each_case(series: Series) -> tuple[np.ndarray, np.ndarray]:
    """An interval and a time in it for each way in which the comparisons of time and covariates come out.

    A sample would miss a brief step, or a pair of levels that few paths have.
    """
    parameters = series.parameters
    ends = series.ends
    known = set(parameters.declared.conditions)
    timing = parameters.timing
    comparisons = (part for law in parameters.laws for part in parts(law) if part.function in COMPARISONS)
    tests = list(dict.fromkeys([*timing.switches, *(part for part in comparisons if set(names(part)) <= known)]))
    if not tests:
        return np.empty(0, int), np.empty(0)
    settings = np.column_stack([series.time[ends - 1], np.diff(series.time)[ends - 1], series.covariates[ends - 1]])
    settings, first = np.unique(settings, axis=0, return_index=True)
    schedule = timing.schedule(settings[:, 0], settings[:, 1], settings[:, 2:], NO_KNOTS)
    row, piece = np.nonzero(schedule.length)
    time = schedule.time[row, piece, 0] if timing.varies else settings[row, 0]
    given = dict(zip(timing.covariates, settings[row, 2:].T, strict=True)) | {timing.time or "": time}
    with np.errstate(all="ignore"):
        levels = np.column_stack([evaluate(test, given) for test in tests])
    # A floor may have very many levels, so only its lowest and its highest are cases of their own.
    outcomes = np.hstack([levels > levels.min(axis=0, initial=np.inf), levels < levels.max(axis=0, initial=-np.inf)])
    kept = np.unique(outcomes, axis=0, return_index=True)[1][: 5 * _POINTS]
    return first[row[kept]], time[kept]


def shaped_arguments(series: Series) -> list[Expression]:
    """List the arguments of the noise and the start that are more than a name or a number."""
    models = [*filter(None, series.measurement.noise), *(count.noise for count in parametric(series.initial.values()))]
    return [
        call("/", argument, call("-", 1.0 + _NEARLY_SURE, argument)) if model._most == 1 else argument
        for model in models
        for argument in model._expressions
        if isinstance(argument, Call)
    ]


class Probes:
    """Times, covariates and counts from a sample of the intervals. `spread` counts are random, and none is 0."""

    def __init__(self, series: Series, *, spread: bool = False) -> None:
        generator = np.random.default_rng(0)
        self.parameters = series.parameters
        ends = series.ends
        declared = series.parameters.declared
        # A rare level or an extreme value must be among the points.
        rare = [np.unique(column, return_index=True)[1] for column in series.covariates[ends - 1].T]
        rare = [examples if len(examples) < _POINTS // 4 else examples[[0, -1]] for examples in rare]
        cases, moments = _each_case(series)
        rows = ends[np.concatenate([np.linspace(0, len(ends) - 1, _POINTS).round().astype(int), *rare, cases])]
        share = generator.random(len(rows))
        counts = series.guessed_counts()[rows - generator.integers(2, size=len(rows))]
        counts = (counts + 2.0) * np.exp(0.3 * generator.standard_normal(counts.shape)) if spread else counts
        self._points = dict(zip(series.kinetics.species, counts.T, strict=True))
        self._points |= dict(zip(declared.covariates, series.covariates[rows - 1].T, strict=True))
        time = series.time[rows - 1] * (1 - share) + series.time[rows] * share
        self._points[declared.time or ""] = np.append(time[: len(rows) - len(cases)], moments)
        self._enabled = (counts[:, None] >= series.kinetics.reactants).all(axis=2).T
        # An argument of a noise or a start is probed as a law is, and a chance by way of its odds.
        self._laws = [*self.parameters.laws, *shaped_arguments(series)]
        self._enabled = np.vstack([self._enabled, np.ones((len(self._laws) - len(self._enabled), len(rows)), bool)])
        self._read = [set(names(law)) for law in self._laws]

    def _at(self, expression: Any, numbers: Mapping[str, Any]) -> np.ndarray:
        with np.errstate(all="ignore"):
            return evaluate(expression, {**self._points, **numbers}) + np.zeros(self._enabled.shape[1])

    def slopes(self, j: int, name: str, numbers: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """The slope of reaction j's log propensity at each point, NaN where it is off, and whether it is all valid."""
        law = self._laws[j]
        size = self._at(law, numbers)
        slope = self._at(log_derivative(law, name), numbers)
        valid = (((size >= 0) & (size < 1e100)) | ~self._enabled[j]).all(axis=-1)
        return np.where((size > 0) & self._enabled[j] & (np.abs(slope) < 1e100), slope, np.nan), valid

    def jacobians(self, numbers: np.ndarray) -> list[np.ndarray]:
        """For each reaction, the slopes (points at which it is on, parameters) in the user's numbers."""
        given = dict(zip(self.parameters.names, numbers, strict=True))
        by_reaction = []
        for j, reaction in enumerate(self.parameters.reactions):
            slopes = np.zeros((self._enabled.shape[1], len(given)))
            for name in reaction.parameters:
                slopes[:, self.parameters.names.index(name)] = self.slopes(j, name, given)[0]
            by_reaction.append(slopes[~np.isnan(slopes).any(axis=1)])
        return by_reaction

    def _beside(self, name: str) -> list[float]:
        """The middle of whatever known quantity the parameter is subtracted from, as in `t - onset`."""
        return [
            float(np.median(self._at(other, {})))
            for law in self._laws
            for part in parts(law)
            if part.function == "-" and name in part.arguments
            for other in part.arguments
            if (used := set(names(other))) and used <= set(self._points)
        ]

    def _try(self, p: int, candidates: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each candidate: the largest spread and root mean square of a law's slope, and the laws it spoils."""
        name = self.parameters.names[p]
        given = dict(zip(self.parameters.names, numbers, strict=True)) | {name: candidates[:, None]}
        spread, size, invalid = np.zeros((3, len(candidates)))
        for j in (j for j, read in enumerate(self._read) if name in read):
            slope, valid = self.slopes(j, name, given)
            slope = np.broadcast_to(slope, (len(candidates), self._enabled.shape[1]))
            on, slope = np.isfinite(slope), np.nan_to_num(slope)
            count = np.maximum(on.sum(axis=1), 1)
            off = (slope - (slope.sum(axis=1) / count)[:, None]) * on
            spread = np.maximum(spread, np.sqrt((off**2).sum(axis=1) / count))
            # A law that is switched off at some points cannot give data there.
            lost = 1.0 - on.sum(axis=1) / max(on.sum(axis=1).max(), 1)
            size = np.maximum(size, np.sqrt((slope**2).sum(axis=1) / count))
            invalid = invalid + ~valid + lost
        return np.where(spread > 1e-9 * size, spread, 0.0), size, invalid

    def scaled(self) -> Parameters:
        """Return the parameters with their usual values, and with the levers that scale each whole law."""
        parameters = self.parameters
        size = len(self.parameters)
        numbers = parameters.outward(np.ones(size)).copy()
        scale = np.ones(size)
        shift = np.zeros(size)
        is_read = np.isin(parameters.names, [name for read in self._read for name in read])
        for p in 3 * np.flatnonzero(parameters.is_shape & is_read).tolist():
            beside = [x for x in self._beside(parameters.names[p]) if parameters.low[p] < x < parameters.high[p]]
            if parameters.is_real[p]:
                candidates = np.array([*beside, 0.0, *np.outer(_GRID, [1, -1]).ravel()])
                spread, rms, invalid = self._try(p, candidates, numbers + shift)
                best = int(np.argmin(invalid + 0.5 * (rms == 0)))
                scale[p] = 1.0 / (spread[best] or rms[best] or 1.0)
                shift[p] = _DISPLACED * scale[p] * min(1.0, spread[best] / rms[best] if spread[best] else 1.0)
            else:
                grid = np.outer(_GRID, np.ones(size))
                candidates = np.array([*beside, *parameters.outward(grid)[:, p]])
                spread, _, invalid = self._try(p, candidates, numbers + shift)
                shaping = spread[len(beside) :] * parameters.slope(grid)[:, p]
                cost = np.abs(np.log(np.clip(shaping, 1e-6, 1e6) / _MODERATE)) + _PLAINNESS * np.abs(np.log(_GRID))
                best = int(np.argmin(1e3 * invalid + np.append(np.zeros(len(beside)), cost)))
            numbers[p] = candidates[best]
        scaled = parameters.scaled(numbers, scale)
        scaled.levers = np.zeros((len(scaled.laws), size))
        for j, slopes in enumerate(self.jacobians(numbers + shift)):
            if (rates := np.flatnonzero(scaled.is_rate & slopes.any(axis=0))).size:
                scaled.levers[j, rates[0]] = 1.0
            elif slopes.any():
                slopes = slopes * scaled.slope(scaled.usual)
                lever = np.linalg.lstsq(slopes, np.ones(len(slopes)), rcond=1e-9)[0]
                scaled.levers[j] = lever * np.allclose(slopes @ lever, 1.0, atol=1e-4)
        return scaled
