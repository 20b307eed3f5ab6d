"""Where time must be sliced for rates that change smoothly, and the error that is left.

Slices distort each reaction's expected firings, plain or weighed by how long the network remembers them. Each pair of
slices is set against narrower ones, and whatever those too may miss is bounded from the law's expression. The worst
pairs are halved until the error is small enough, so slices crowd around a pulse or a pole and are wide elsewhere.

A distortion d of n firings is d / sqrt(n) of their standard deviation. The root of the summed squares of those bounds
the shift of any estimate, in its standard errors, and is about the error of the log-likelihood. An arrival that is
timed exactly has its true rate, so there nothing makes up for a distortion, and their sum is an error too.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pymc_frem._errors import InvalidLaw
from pymc_frem._interrupts import off_main_thread
from pymc_frem._rows import Rows, even_sample
from pymc_frem.data.series import Series
from pymc_frem.data.series.knots import Slicing
from pymc_frem.network.expression import names
from pymc_frem.network.laws.schedule import MOST_SLICES, Schedule, Spans

SLICING_SHARE = 0.2  # of a tolerance, that the slices may use up
_MARGIN = 0.5  # of the tolerance, to which slices are refined, so that they still serve after a small move
_FINER = 4  # narrower pairs against which each is set
_WORST = 1 / 12  # of the worst pair's part in the error, from which a pair is halved
_ROUNDS = 400  # of halving; a strong pole needs one for each octave
_MOST_IN_ALL = 1e7  # slices of all intervals together, for the sake of memory
_AT_ONCE = 2e6  # numbers in the slopes of the laws
_NARROWEST = 1e-90  # of a pair that is halved: in time
_RESOLUTION = 1024  # and in spaces between doubles
_MANY_ARRIVALS = 400  # beyond these, the error allowed in the log-likelihood grows with the data
_ROUGH_SHARE = 1e-3  # of all firings, that slices may miss before the rates are known
_TIMING_ERROR = 1e-4  # in the chance of a move by the middle of a pair, where the times of moves are drawn
_BESIDE_ERRORS = 2.0  # standard errors to the points around an estimate
_BESIDE_SLACK = 3.0  # and their looser tolerance
_BESIDE_INTERVALS = 2000  # that stand for all at those points


@dataclass(frozen=True)
class _Intervals(Rows):
    """The distinct intervals of a series, as far as their slices are concerned."""

    start: np.ndarray
    duration: np.ndarray
    covariates: np.ndarray
    counts: np.ndarray  # typical of the interval, and enough for every reaction
    weight: np.ndarray
    values: np.ndarray  # of the parameters

    @classmethod
    def of(cls, series: Series, values: np.ndarray, most: int | None) -> "_Intervals":
        ends = series.ends[series.time[series.ends] > series.time[series.ends - 1]]
        total = series.weight[ends].sum()
        ends = ends if most is None else ends[even_sample(len(ends), min(most, len(ends)))]
        guessed = series.guessed_counts()
        counts = np.maximum((guessed[ends - 1] + guessed[ends]) / 2, series.kinetics.reactants.max(axis=0))
        counts = np.maximum(counts, 0.5)
        owner = series.path[ends] % len(values)
        table = np.column_stack([series.time[ends - 1], series.time[ends], series.covariates[ends - 1], counts, owner])
        _, first, which = np.unique(table, axis=0, return_index=True, return_inverse=True)
        weight = np.bincount(which.ravel(), series.weight[ends])
        weight *= total / weight.sum()
        start, end = table[first, :2].T
        return cls(start, end - start, series.covariates[ends[first] - 1], counts[first], weight, values[owner[first]])


@dataclass(frozen=True)
class _Pairs(Rows):
    """What is known of each pair. A weighing is plain, towards the pair's end, or towards its start."""

    firings: np.ndarray  # (pairs, weighings, reactions)
    distortion: np.ndarray  # the same shape
    unseen: np.ndarray  # (pairs, reactions) a bound on what the narrower pairs miss
    forgetting: np.ndarray  # (pairs,) the log of the factor by which the network's memory fades across it
    lopsidedness: np.ndarray  # (pairs,) the error in the firings by the middle of a slice


def _weighed(rates: np.ndarray, speed: np.ndarray, length: np.ndarray) -> np.ndarray:
    """Return the firings (n, weighings, reactions) of slices with `rates` (n, slices, reactions)."""
    fading = speed * length
    after = np.cumsum(fading, axis=1)
    within = -np.expm1(-fading) / speed
    weights = np.stack([length, within * np.exp(after - after[:, -1:]), within * np.exp(fading - after)], axis=1)
    return weights @ rates


class _Slicer:
    """The pairs of slices of a series at some `values`, one set or one for each path, to measure and halve."""

    def __init__(self, series: Series, values: np.ndarray, most_intervals: int | None = None) -> None:
        self._series = series
        self._intervals = intervals = _Intervals.of(series, np.atleast_2d(values), most_intervals)
        timing = series.parameters.timing
        self._group = timing.groups(intervals.covariates)
        self.knots = series.slicing.knots
        whole = timing.between_switches(intervals.start, intervals.duration, intervals.covariates)
        self._spans = whole.parted(intervals.start, self._group, self.knots)[0]
        self.pairs = self._measured(self._spans)
        self._timed = series.timed_reactions
        self._arrivals = series.arrivals

    def _measured(self, spans: Spans) -> _Pairs:
        size = max(1, int(_AT_ONCE / (2 * (1 + _FINER) * self._series.kinetics.jumps.size)))
        blocks = np.split(np.arange(len(spans)), range(size, len(spans), size))
        return _Pairs.stack([self._measured_block(spans.take(block)) for block in blocks])

    def _measured_block(self, spans: Spans) -> _Pairs:
        kinetics = self._series.kinetics
        intervals = self._intervals.take(spans.owner)
        width = (spans.high - spans.low)[:, None]
        starts = (intervals.start + spans.low)[:, None] + width * np.append(0, np.arange(_FINER)) / _FINER
        lengths = width * np.append(1.0, np.full(_FINER, 1 / _FINER))
        schedule = Schedule.of_pairs(starts, lengths, intervals.covariates)
        in_slices = self._series.parameters.coefficients(intervals.values, schedule, 0)
        states = intervals.counts[:, None]
        if in_slices.inner.size:
            g, slope = kinetics.smooth_factors(states.repeat(in_slices.length.shape[1], axis=1), in_slices.inner)
        else:
            g, slope = kinetics.smooth_factors(states)
        g, slope = (np.nan_to_num(part, posinf=0.0, neginf=0.0) for part in (g, slope))
        coefficients = in_slices.value[..., : in_slices.reactions]
        rates = coefficients * np.abs(g)
        speed = np.abs(coefficients[..., None, :] @ (slope * kinetics.jumps)).max(axis=(2, 3))
        speed = speed + 1.0 / intervals.duration[:, None]  # however slow the network is, the time of a firing counts
        rough = _weighed(rates[:, :2], speed[:, :2], in_slices.length[:, :2])
        fine = _weighed(rates[:, 2:], speed[:, 2:], in_slices.length[:, 2:])
        return _Pairs(
            firings=fine,
            distortion=rough - fine,
            unseen=self._unseen(intervals, intervals.start + np.array([spans.low, spans.high])),
            forgetting=(speed * in_slices.length)[:, 2:].sum(axis=1),
            lopsidedness=np.abs(rates[:, 0] - rates[:, 1]).max(axis=1) * in_slices.length[:, 0] / 8,
        )

    def _unseen(self, intervals: _Intervals, span: np.ndarray) -> np.ndarray:
        parameters = self._series.parameters
        timing = parameters.timing
        given = dict(zip(parameters.names, parameters.outward(intervals.values).T, strict=True))
        given |= dict(zip(timing.covariates, intervals.covariates.T, strict=True))
        given |= dict(zip(self._series.kinetics.species, intervals.counts.T, strict=True))
        unseen = np.zeros((len(intervals), len(parameters.laws)))
        for j, law in enumerate(parameters.laws):
            if timing.time in set(names(law)):
                unseen[:, j] = timing.unseen(law, span, given, _FINER)
        return np.minimum(unseen, 1e100)

    def _memory(self, heads: np.ndarray) -> np.ndarray:
        """Return the factors (pairs, weighings, 1) that carry each pair's weighings over to its whole interval."""
        forgetting = np.minimum(self.pairs.forgetting, 50.0)
        after = np.cumsum(forgetting)
        after -= (after - forgetting)[heads][self._spans.owner]
        total = np.add.reduceat(forgetting, heads)[self._spans.owner]
        return np.exp(np.column_stack([0 * after, after - total, forgetting - after]))[..., None]

    def errors(self) -> tuple[float, float, np.ndarray]:
        """Return the shift of an estimate, the error from timed arrivals, and each pair's part in their squares."""
        pairs = self.pairs
        owner = self._spans.owner
        weight = self._intervals.weight
        heads = np.flatnonzero(np.diff(owner, prepend=-1))
        memory = self._memory(heads)
        unseen = np.add.reduceat(memory * pairs.unseen[:, None], heads)
        distortion = np.abs(np.add.reduceat(memory * pairs.distortion, heads)) + unseen
        relative = distortion / (np.add.reduceat(memory * pairs.firings, heads) + unseen + 1e-300)
        shift = np.sqrt(weight @ (relative * distortion).max(axis=1).sum(axis=1))
        remembered = memory * (np.abs(pairs.distortion) + pairs.unseen[:, None])
        parts = (remembered * relative[owner]).max(axis=1).sum(axis=1)
        summed = weight[owner] @ pairs.distortion[:, 0] @ self._timed
        bias = abs(summed) + weight[owner] @ pairs.unseen @ self._timed
        parts += bias / self.roominess**2 * (remembered[:, 0] @ self._timed)
        return float(shift), float(bias), parts * weight[owner]

    @property
    def roominess(self) -> float:
        """How many times a tolerance the error from timed arrivals may be."""
        return float(np.sqrt(max(1.0, self._arrivals / _MANY_ARRIVALS)))

    def halve(self, badness: np.ndarray, least: float = 0.0) -> bool:
        """Halve the worst pairs whose `badness` is above `least`, and tell whether any could be."""
        spans = self._spans
        intervals = self._intervals
        low, high = intervals.start[spans.owner] + np.array([spans.low, spans.high])
        slices = 2 * np.bincount(spans.owner)
        room = slices < min(MOST_SLICES, _MOST_IN_ALL / len(self._series.ends))
        resolved = high - low > np.maximum(_NARROWEST, _RESOLUTION * np.spacing(np.abs([low, high]).max(axis=0)))
        able = room[spans.owner] & resolved & (badness > least)
        # Once the pairs that cannot be halved hold most of the error, halving the others gains nothing.
        if not able.any() or (not least and badness[able].sum() < _WORST * badness.sum()):
            return False
        chosen = able & (badness >= _WORST * badness[able].max())
        # A knot is a round number near the middle, so that intervals with other ends come upon the same ones.
        step = 2.0 ** np.floor(np.log2((high - low)[chosen] / 2))
        middle = np.round((low + high)[chosen] / 2 / step) * step
        new = np.unique(self._group[spans.owner[chosen]] + 1j * middle)
        self.knots = np.union1d(self.knots, new)
        self._spans, source = spans.parted(intervals.start, self._group, new)
        changed = np.flatnonzero(np.bincount(source)[source] > 1)
        self.pairs = self.pairs.take(source).put(changed, self._measured(self._spans.take(changed)))
        return True

    def refine(self, tolerance: float) -> Slicing:
        """If the error is above the `tolerance`, bring it well below, as far as the limits allow."""
        for _ in range(_ROUNDS):
            shift, bias, parts = self.errors()
            goal = tolerance if self.knots is self._series.slicing.knots else _MARGIN * tolerance
            if np.hypot(shift, bias / self.roominess) <= goal or not self.halve(parts):
                break
        return Slicing(self.knots, shift, float(np.hypot(shift, bias)))


def _needs_slices(series: Series) -> bool:
    return series.parameters.timing.smooth and bool((series.time[series.ends] > series.time[series.ends - 1]).any())


def _beside(series: Series, values: np.ndarray, covariance: np.ndarray) -> list[np.ndarray]:
    """List the points on either side of `values` in each parameter that shapes the laws' course in time."""
    parameters = series.parameters
    points = []
    for p, name in enumerate(parameters.names):
        if name in parameters.timing.shaping and 0 < covariance[p, p] < np.inf:
            se = np.sqrt(covariance[p, p])
            step = np.nan_to_num(covariance[p]) / se * min(_BESIDE_ERRORS, 1 / se)
            points += [values * np.exp(np.clip(sign * step, -100.0, 100.0)) for sign in (1, -1)]
    return points


def _sliced(series: Series, values: np.ndarray, tolerance: float, covariance: np.ndarray | None) -> Series:
    series = replace(series, slicing=_Slicer(series, values).refine(tolerance))
    for point in [] if covariance is None else _beside(series, values, covariance):
        with suppress(InvalidLaw):
            knots = _Slicer(series, point, _BESIDE_INTERVALS).refine(_BESIDE_SLACK * tolerance).knots
            series = replace(series, slicing=replace(series.slicing, knots=knots))
    return series


def sliced(series: Series, values: np.ndarray, tolerance: float, covariance: np.ndarray | None = None) -> Series:
    """Return the series with enough knots for the error at `values` to be within `tolerance`, if it can be.

    None is taken away. Given the `covariance` of the log values, the slices serve the points around them too. An
    estimate needs that: where a law happens to be flat, any slices give its value, but not its slopes.
    """
    if not _needs_slices(series):
        return series
    if series.parameters.declined is not None:
        return replace(series, slicing=sliced(series.approximate, values, tolerance, covariance).slicing)
    return off_main_thread(_sliced, series, values, tolerance, covariance)


def is_finer(series: Series, before: Series) -> bool:
    return series.slicing.knots.size > before.slicing.knots.size


def roughly_sliced(series: Series) -> Series:
    """Give a series its first knots, from the shapes of its laws alone, as the rates are not yet known."""
    if not _needs_slices(series):
        return series
    try:
        slicer = _Slicer(series, series.parameters.usual)
        for _ in range(_ROUNDS):
            pairs = slicer.pairs
            missed = np.abs(pairs.distortion[:, 0]) + pairs.unseen
            share = missed / ((pairs.firings[:, 0] + pairs.unseen).sum(axis=0) + 1e-300)
            if share.sum(axis=0).max() <= _ROUGH_SHARE or not slicer.halve(share.max(axis=1)):
                break
    except InvalidLaw:  # the usual values are only a guess
        return series
    return replace(series, slicing=Slicing(slicer.knots))


def sliced_for_timing(series: Series, values: np.ndarray, tolerance: float) -> Series:
    """Do as `sliced`, and go on until the times of an individual's moves within the slices are right as well."""
    if not _needs_slices(series):
        return series
    slicer = _Slicer(series, values)
    slicing = slicer.refine(tolerance)
    for _ in range(_ROUNDS):
        if not slicer.halve(slicer.pairs.lopsidedness, _TIMING_ERROR):
            break
    return replace(series, slicing=replace(slicing, knots=slicer.knots))


def too_fast(slicing: Slicing) -> str:
    """Word the warning for slices that could not be made fine enough."""
    return (
        "The rates change too fast in time to be followed closely, which may move the log-likelihood by "
        f"{slicing.error:.2g} and the estimates by {slicing.shift:.2g} standard errors. Check the unit of time in the "
        "laws and that each has a finite integral, or write a sudden change as a step, like (t >= 5)."
    )
