"""Whether one model is a special case of another, judged by their propensities and not by their text.

The smaller model is set at a few arbitrary points. For each, the larger one's parameters are solved for, so that every
jump has the same total propensity at many states, times and covariates, and the noise and the start are the same.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_frem.data.distributions import Distribution, Parametric, Rounded
from pymc_frem.data.noise import NegativeBinomialNoise
from pymc_frem.data.series import Series, StageSeries
from pymc_frem.data.series.knots import UNSLICED
from pymc_frem.data.stages.visits import only_rows
from pymc_frem.estimation.verdict.identifiability import redundant
from pymc_frem.kernels.noise import ARGUMENTS, NEGATIVE_BINOMIAL, POISSON
from pymc_frem.network.expression import evaluate
from pymc_frem.network.laws.derivatives import derivative

_ROWS, _CONDITION_ROWS = 200, 2000  # of the data, that give the probes; more if time or covariates matter
_BESIDE = 1e-6  # of an interval, at which both sides of a step in time are probed
_TRIALS = 2  # points of the smaller model
_SCATTER = 0.02  # and the spread of their logs
_FLOOR = 0.01  # of a jump's usual propensity, added before logs are taken
_EQUAL = 1e-10  # a difference in those logs that is 0 but for rounding
_IDLE = 1e-7  # and a change in them that counts as no effect
_STEPS, _HALVINGS = 100, 20  # of Gauss-Newton; a parameter nears the edge of its range by a factor of e a step
_LONGEST_STEP, _FURTHEST = 200.0, 300.0  # in a log value, against overflow
_SAME_CHANCES = 1e-8  # the probability on which two distributions may differ, as their tails are cut
_DIFFERENCE_STEP = 1e-4  # in a log value, for the slopes of the noise and the start


class Nesting(NamedTuple):
    """How the larger model becomes the smaller."""

    edges: int  # its parameters that are then at an end of their ranges
    lost: tuple[str, ...]  # and those that the propensities then no longer determine


class _Laws:
    """A model at the probes: for each of the `jumps` its total propensity, and last the noise and the start."""

    def __init__(
        self, series: Series, species: list[str], jumps: list[tuple], probes: tuple[np.ndarray, ...], priors: list[Any]
    ) -> None:
        rows, times, counts = probes
        kinetics = series.kinetics
        self.parameters = series.parameters
        states = counts[:, [species.index(name) for name in kinetics.species]]
        self._measurement = series.measurement_at(rows).at_counts(np.where(series.measured[rows], states, np.nan))
        heads = series.heads[series.path[rows]]
        self._priors = priors
        misread = series.panel.misread if isinstance(series, StageSeries) else ()
        self._misread = {(kinetics.species[true], kinetics.species[read]): chance for true, read, chance in misread}
        self._pairs = [(true, read) for true in species for read in species if series.individuals is not None]
        self._order = [kinetics.species.index(name) for name in species]
        declared = series.parameters.declared
        self._points = dict(zip(species, counts.T, strict=True)) | {str(declared.time): times}
        self._points |= dict(zip(declared.covariates, series.covariates[rows - 1].T, strict=True))
        self._at_start = dict(zip((str(declared.time), *declared.covariates), series.conditions[heads].T, strict=True))
        self._enabled = np.asarray((counts[:, None] >= kinetics.reactants[:, self._order]).all(axis=2)).T
        self._shape = len(jumps), len(rows)
        by_reaction = _jumps(series, species)
        self._terms = [(j, jumps.index(jump)) for j, jump in enumerate(by_reaction) if jump in jumps]
        self._slopes = [
            {self.parameters.names.index(name): derivative(law, name) for name in reaction.parameters}
            for law, reaction in zip(self.parameters.laws, self.parameters.reactions, strict=True)
        ]

    def _sizes(self, logs: np.ndarray) -> np.ndarray:
        """The noise's arguments and the first counts' means. Poisson noise is negative binomial with 1 / size at 0."""
        values = np.exp(logs)
        kinds = self._measurement.kinds
        size = self._shape[1]
        arguments = np.resize(np.nan_to_num(self._measurement.arguments(values)), (size, len(kinds), ARGUMENTS))
        arguments[:, kinds == NEGATIVE_BINOMIAL, 0] = 1.0 / arguments[:, kinds == NEGATIVE_BINOMIAL, 0]
        arguments[:, kinds == POISSON] = arguments[:, kinds == POISSON][..., [0, 0, 1]] * [0.0, 1.0, 1.0]
        given = dict(zip(self.parameters.names, self.parameters.outward(values).tolist(), strict=True))
        misread = [given[x] if isinstance(x := self._misread.get(pair, 0.0), str) else x for pair in self._pairs]
        means = [np.resize(prior.moments(given | self._at_start)[0], size) for prior in self._priors]
        return np.concatenate([arguments[:, self._order].ravel(), *means, misread])

    def at(self, logs: np.ndarray, *, slopes: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return the propensities and noises in one vector, and if asked its derivatives in the values' `logs`."""
        values = np.exp(logs)
        parameters = self.parameters
        given: dict[str, Any] = self._points | dict(zip(parameters.names, parameters.outward(values), strict=True))
        total = np.zeros(self._shape)
        change = np.zeros((*self._shape, len(logs) * slopes))
        with np.errstate(all="ignore"):
            for j, k in self._terms:
                size = evaluate(parameters.laws[j], given)
                on = self._enabled[j] & (size > 0) & (size < np.inf)
                total[k] += np.where(on, size, 0.0)
                for p, slope in self._slopes[j].items() if slopes else ():
                    change[k, :, p] += np.where(on, np.nan_to_num(evaluate(slope, given), posinf=0.0, neginf=0.0), 0.0)
        signature = np.append(total, self._sizes(logs))
        if slopes:
            beside = [
                self._sizes(logs + step) - self._sizes(logs - step) for step in _DIFFERENCE_STEP * np.eye(len(logs))
            ]
            change = np.vstack([*(change * parameters.slope(values)), np.transpose(beside) / (2 * _DIFFERENCE_STEP)])
        return signature, change

    def floor(self, *sizes: np.ndarray) -> np.ndarray:
        """Return a small part of each jump's usual propensity, in the first of the `sizes` in which it has any."""
        floors = _FLOOR * np.select([candidate > 0 for candidate in sizes], sizes, 1.0)
        for k in range(self._shape[0]):
            part = slice(k * self._shape[1], (k + 1) * self._shape[1])
            floors[part] = _FLOOR * next(
                (np.median(candidate[part][candidate[part] > 0]) for candidate in sizes if candidate[part].any()), 1.0
            )
        return floors


def _jumps(series: Series, species: list[str]) -> list[tuple]:
    order = [series.kinetics.species.index(name) for name in species]
    changes = [reaction.change for reaction in series.parameters.reactions]
    kinds = [
        () if change is None else (change.after, change.times, change.period, change.by_number) for change in changes
    ]
    return [(*jump, *kind) for jump, kind in zip(series.kinetics.jumps[:, order].tolist(), kinds, strict=True)]


def _as_recorded(series: Series) -> Series:
    """Drop the empty row that stands before a first reading which may be wrong, as a model without that has none."""
    if not isinstance(series, StageSeries):
        return series
    kept = series.recorded | (np.diff(series.time, append=np.inf) != 0) | (np.diff(series.path, append=-1) != 0)
    return only_rows(series, kept)


def _same_stages(one: Series, other: Series, order: list[int]) -> bool:
    """Tell whether the labels mean the same, and the starts and the exact times agree."""
    if (a := one.individuals) is None or (b := other.individuals) is None:
        return False
    pairs = (a.members[a.code], b.members[b.code][:, order]), (a.first, b.first[:, order]), (a.timed, b.timed[order])
    return all(np.array_equal(*pair) for pair in (*pairs, (a.arrival, b.arrival)))


def _same_data(one: Series, other: Series) -> bool:
    """Tell whether the measurements, their meaning and the kinds of noise agree. Covariates belong to the model."""
    starts = [(series.source._stationary, series.source._before) for series in (one, other)]
    if set(one.kinetics.species) != set(other.kinetics.species) or starts[0] != starts[1]:
        return False
    order = [other.kinetics.species.index(name) for name in one.kinetics.species]
    rows = (one.path, other.path), (one.time, other.time), (one.weight, other.weight)
    if isinstance(one, StageSeries) or isinstance(other, StageSeries):
        return all(np.array_equal(*pair) for pair in rows) and _same_stages(one, other, order)
    pairs = *rows, (one.values, other.values[:, order]), (one.afresh, other.afresh[:, order])
    totals = one.kinetics.restart, other.kinetics.restart[np.ix_(order, order)]
    kinds = [
        np.where(kind == POISSON, NEGATIVE_BINOMIAL, kind)
        for kind in (one.measurement.kinds, other.measurement.kinds[order])
    ]
    return all(np.array_equal(a, b, equal_nan=True) for a, b in (*pairs, totals, kinds))


def _prior_pairs(small: Series, large: Series) -> list[tuple[Any, Any]]:
    """List the distinct pairs of distributions that the two models give to a first count that the data leave open."""
    pairs = list[tuple[Any, Any]]()
    for s, name in enumerate(small.kinetics.species[: small.kinetics.counted]):
        paths = np.flatnonzero(~small.exact[small.heads, s])
        both = []
        for series in (small, large):
            prior = series.initial.get(series.kinetics.species.index(name))
            both.append([prior and prior.of(label) for label in series.labels[paths].tolist()])
        pairs += dict.fromkeys(zip(*both, strict=True))
    return pairs


def _can_be(small: Distribution | Parametric | None, large: Distribution | Parametric | None) -> bool:
    """Tell whether the larger model's distribution of a first count is the smaller's, once their means agree."""
    if isinstance(large, Parametric) and isinstance(small, Parametric):
        alike = type(small) is type(large) and type(small.noise) is type(large.noise) and small.trials == large.trials
        return alike and not isinstance(large.noise, NegativeBinomialNoise)  # whose mean does not settle it
    if isinstance(large, Parametric) and small is not None:
        if (
            isinstance(large, Rounded)
            or isinstance(large.noise, NegativeBinomialNoise)
            or not isinstance(large.trials, float)
        ):
            return False
        size = small.mean / large.trials
        large = Parametric(type(large.noise)(size), large.trials).at({}) if 0 < size <= large.noise._most else None
    if not isinstance(small, Distribution) or not isinstance(large, Distribution):
        return False
    _, mine, theirs = np.intersect1d(small.counts, large.counts, return_indices=True)
    return np.minimum(small.chances[mine], large.chances[theirs]).sum() > 1 - _SAME_CHANCES


def _probes(small: Series, large: Series, generator: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Choose the probes: the row that ends each one's interval, its time, and its counts, observed or random."""

    def some(count: int, most: int) -> np.ndarray:
        return np.linspace(0, count - 1, most * (count > 0)).round().astype(int)

    ends = small.ends
    time = small.time
    conditioned = small.parameters.declared.conditions or large.parameters.declared.conditions
    chosen = [some(len(ends), _CONDITION_ROWS if conditioned else _ROWS)]
    for column in np.hstack([small.covariates, large.covariates])[ends - 1].T:  # no level may be missed
        levels = np.unique(column, return_index=True)[1]
        chosen.append(levels[np.unique(some(len(levels), _ROWS))])
    rows = ends[np.concatenate(chosen)]
    times = time[rows - 1] + generator.random(len(rows)) * (time[rows] - time[rows - 1])
    for series in (one for one in (small, large) if one.parameters.timing.switches):
        length = replace(series, slicing=UNSLICED).schedule(ends).length
        cuts = np.argwhere(length[:, 1:] > 0)
        u, s = cuts[np.unique(some(len(cuts), _CONDITION_ROWS))].T
        at = time[ends[u] - 1] + length.cumsum(axis=1)[u, s]
        near = _BESIDE * length[u].sum(axis=1)
        rows = np.concatenate([rows, ends[u], ends[u]])
        times = np.concatenate([times, at - near, at + near])
    if isinstance(small, StageSeries) or isinstance(large, StageSeries):  # only what a lone individual does matters
        stages = np.eye(small.kinetics.counted)
        return np.tile(rows, len(stages)), np.tile(times, len(stages)), stages.repeat(len(rows), axis=0)
    seen = small.guessed_counts().round()[rows]
    counts = np.vstack([seen, np.floor((seen + 10) * 2 * generator.random(seen.shape) ** 2)])
    return np.tile(rows, 2), np.tile(times, 2), counts


def _solve(laws: _Laws, target: np.ndarray, logs: np.ndarray) -> Nesting | None:
    """Find from `logs` the parameters at which the `laws` equal the `target`, and say what kind of point that is."""
    floor = laws.floor(target, laws.at(logs)[0])

    def gap(point: np.ndarray) -> np.ndarray:
        return np.log(laws.at(point)[0] + floor) - np.log(target + floor)

    off = gap(logs)
    for _ in range(_STEPS):
        size, slopes = laws.at(logs, slopes=True)
        slopes = slopes / (size + floor)[:, None]
        if np.abs(off).max() < _EQUAL:
            break
        step = np.linalg.lstsq(slopes, -off, rcond=1e-14)[0]
        step /= max(1.0, np.abs(step).max() / _LONGEST_STEP)
        trials = (np.clip(logs + step / 2**k, -_FURTHEST, _FURTHEST) for k in range(_HALVINGS))
        if (better := next((trial for trial in trials if (gap(trial) ** 2).sum() < 0.999 * off @ off), None)) is None:
            return None
        logs = better
        off = gap(better)
    else:
        return None
    # A parameter whose log has no effect is at an edge if its usual value would have one, and otherwise is lost.
    idle = np.abs(slopes).max(axis=0) < _IDLE
    usual = np.log(laws.parameters.usual)
    lost = np.zeros(len(logs), bool)
    for p in np.flatnonzero(idle):
        lost[p] = np.abs(gap(np.where(np.arange(len(logs)) == p, usual, logs))).max() < _IDLE
    lost[~lost] = redundant(slopes[:, ~lost])
    return Nesting(int((idle & ~lost).sum()), tuple(np.array(laws.parameters.names)[lost].tolist()))


def _logs(series: Series, numbers: Mapping[str, float]) -> np.ndarray:
    """Return the logs of the values that have these `numbers`, and usual ones where none is given or it is no use."""
    parameters = series.parameters
    usual = parameters.outward(parameters.usual)
    chosen = usual.copy()
    for p, name in enumerate(parameters.names):
        chosen[p] = numbers.get(name, usual[p])
        if not (parameters.allows(chosen) and parameters.low[p] < chosen[p] < parameters.high[p]):
            chosen[p] = usual[p]
    return np.log(parameters.inward(chosen, "estimate"))


def nesting(
    small: Series, large: Series, near: Mapping[str, float] | None = None, start: Mapping[str, float] | None = None
) -> Nesting | None:
    """Say how the larger model becomes the smaller, or return None if that is not shown to be a special case of it.

    The smaller is tried `near` these numbers, and the search in the larger may `start` from those.
    """
    small, large = _as_recorded(small), _as_recorded(large)
    if len(small.parameters) >= len(large.parameters) or not _same_data(small, large):
        return None
    one, other = small.parameters.declared, large.parameters.declared
    if one.noises or other.noises or one.step != other.step:  # the probes see only laws at rest
        return None
    pairs = _prior_pairs(small, large)
    pairs = [pair for pair in pairs if any(pair)] if isinstance(small, StageSeries) else pairs
    if not all(_can_be(*pair) for pair in pairs):
        return None
    species = list(small.kinetics.species)
    generator = np.random.default_rng(0)
    jumps = [jump for jump in dict.fromkeys(_jumps(small, species) + _jumps(large, species)) if any(jump)]
    probes = _probes(small, large, generator)
    inner, outer = (
        _Laws(series, species, jumps, probes, [pair[k] for pair in pairs]) for k, series in enumerate((small, large))
    )
    nestings = []
    for _ in range(_TRIALS):
        logs = _logs(small, near or {}) + _SCATTER * generator.standard_normal(len(small.parameters))
        same = dict(zip(small.parameters.names, small.parameters.outward(np.exp(logs)), strict=True))
        starts = [same, {**(start or {}), **same}, start or {}, {}]
        answers = (_solve(outer, inner.at(logs)[0], _logs(large, start)) for start in starts)
        if (answer := next(filter(None, answers), None)) is None:
            return None
        nestings.append(answer)
    return max(nestings, key=lambda candidate: (len(candidate.lost), -candidate.edges))
