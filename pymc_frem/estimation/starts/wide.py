"""Starts for a climb on values: the tops of a Gaussian filter, from points that are scattered far and wide."""

import numpy as np

from pymc_frem._errors import InvalidLaw
from pymc_frem._interrupts import Deadline
from pymc_frem._rows import even_sample
from pymc_frem._workers import Seed, Workers
from pymc_frem.data.names import names_in_starts
from pymc_frem.data.series import Series
from pymc_frem.estimation.centring import Centring
from pymc_frem.estimation.settings import Settings
from pymc_frem.estimation.starts.fisher_scoring import Misfit, descend
from pymc_frem.estimation.starts.ridges import Hill, ridge
from pymc_frem.estimation.target import Target
from pymc_frem.likelihood.leaps.gaussian import GaussianFilter
from pymc_frem.likelihood.leaps.passes import Leaps

_SCATTERED = 40  # points for each parameter
_DESCENTS = 12  # from the best of those
_SPREAD, _COUNT_SPREAD = 1.0, 2.5  # of the logs: of most parameters, and of the mean of a first count
_PULL = 2.0  # times the spread: towards the middle, which keeps a descent off the plateaus at the ends of the ranges
_REACH = 16.0  # in a log, from the middle
_STEPS = 40
_MOST_SEQUENCES, _MOST_INTERVALS = 40, 1000  # that the search looks at
_SLIGHT_GAIN = 0.02  # for which a descent does not go on
_HELD, _CORRECTIONS = 0.01, 3  # the spread of the pull that holds a log along a ridge, and the steps of the others
_APART = 3.0  # standard errors between two tops that count as different


def _usual_numbers(series: Series) -> tuple[np.ndarray, np.ndarray]:
    """Return a moderate number for each parameter, with those of the noise and the start from the size of the data.

    A typical count of each species follows. One that starts low is taken to grow as large as the measurements.
    """
    parameters = series.parameters
    numbers = parameters.outward(np.where(parameters.is_bounded & ~parameters.in_laws, 1.0, parameters.usual)).copy()
    size = float(np.abs(series.values[series.measured]).mean()) + 1.0
    guesses: dict[str | float, float] = dict.fromkeys(names_in_starts(series.initial.values()), size)
    for s, model in enumerate(series.measurement.noise):
        if model is not None and (seen := series.values[series.measured[:, s], s]).size:
            guesses |= zip(model._arguments, model._guesses(seen, 1.0, False), strict=False)
    for p, name in enumerate(parameters.names):
        if not parameters.is_real[p] and parameters.low[p] < guesses.get(name, np.nan) < parameters.high[p]:
            numbers[p] = guesses[name]
    typical = np.full(len(series.kinetics.species), size)
    first = series.start(int(series.heads[0])).moments(parameters.inward(numbers, "a start"))[0]
    typical[: len(first)] = np.fmax(first, size)
    return numbers, typical


def _extremes(series: Series) -> np.ndarray:
    """Return two sets of logs (2, parameters): the usual values, and rates that turn the counts over once an interval.

    The first suits a model that is written with numbers like R0, and the second one that is written with plain rates.
    """
    parameters = series.parameters
    numbers, typical = _usual_numbers(series)
    usual = parameters.inward(numbers, "a start")
    try:
        coefficients = parameters.coefficients(usual, series.schedule(series.ends), 0)
    except InvalidLaw:
        return np.log([usual, usual])
    firings = series.kinetics.rough_firings(coefficients, np.tile(typical, (len(coefficients), 1, 1)))[0]
    turnover = firings.mean(axis=(0, 1)) * (np.abs(series.kinetics.jumps) / typical).max(axis=1)
    turnover = turnover @ (parameters.levers != 0)
    return np.log([usual, usual / np.where(turnover > 0, turnover, 1.0) ** parameters.pace])


def _sampled(series: Series) -> Leaps:
    sequences = Leaps.of(series).sequences
    return Leaps(sequences.only(even_sample(len(sequences), _MOST_SEQUENCES)).sample(_MOST_INTERVALS))


def _distinct(points: list[Misfit]) -> list[Misfit]:
    """Drop each point that is near an earlier one."""
    kept: list[Misfit] = []
    for point in points:
        if all(point.pulled(point.logs, 1.0).distance(other.logs) > _APART for other in kept):
            kept.append(point)
    return kept


class WideStarts:
    """The values `given` (1 or chains, parameters) are the user's, with NaN for the others. See `search.Starts`.

    Without `scattering`, only those are descended from, and no ridge is followed.
    """

    def __init__(
        self,
        target: Target,
        given: np.ndarray,
        settings: Settings,
        seed: Seed,
        workers: Workers,
        scattering: bool = True,
    ) -> None:
        self.target = target
        [series] = target.blocks
        self._chains = settings.chains
        self._deadline = Deadline(settings.max_seconds)
        self._filter = GaussianFilter(_sampled(series))
        self._known: dict[bytes, Misfit] = {}  # along a ridge, each descent begins where the last one ended
        self._centring = Centring(series.approximate)
        parameters = series.parameters
        is_count = np.isin(parameters.names, names_in_starts(series.initial.values())) & ~parameters.is_bounded
        self._extremes = _extremes(series.approximate)
        self._spread = np.where(is_count & ~parameters.is_real, _COUNT_SPREAD, _SPREAD)
        own = np.log(given[~np.isnan(given).any(axis=1)])
        if settings.phase_one == "none" and len(own):
            self._seeds = own
            self._hills = [[self._misfit(logs)] for logs in np.unique(own, axis=0)]
            return
        scattered = self._scattered(np.log(given), seed.generator(), workers) if scattering else own[:0]
        self._seeds = np.vstack([own, scattered])
        tops = workers.map(self._descend, [(logs, _STEPS) for logs in self._seeds], local=True)
        best, *others = _distinct(sorted(tops, key=lambda top: top.value))
        sides = [(best, p, sign) for p in range(len(parameters)) for sign in (-1, 1)] if scattering else []
        ridges = [point for side in workers.map(self._ridge, sides, local=True) for point in side]
        self._hills = [_distinct([best, *ridges]), *([top] for top in others), *([self._misfit(logs)] for logs in own)]

    def _scattered(self, given: np.ndarray, generator: np.random.Generator, workers: Workers) -> np.ndarray:
        """Return the best of many random points. Half of them keep what the user has `given`."""
        usual, rough = self._extremes
        shape = _SCATTERED * len(usual), len(usual)
        points = np.where(generator.random(shape) < 0.5, usual, rough)
        points += self._centring.scattered(self._spread * generator.standard_normal(shape))
        kept = np.resize(given, shape)[::2]
        points[::2] = np.where(np.isnan(kept), points[::2], kept)
        tasks = [(some,) for some in np.array_split(points, _DESCENTS)]
        misfits = np.concatenate(workers.map(self._filter.misfits, tasks, local=True))
        return points[np.argsort(misfits, kind="stable")[:_DESCENTS]]

    def _misfit(self, logs: np.ndarray) -> Misfit:
        forth, back = self._centring.forth, self._centring.back
        if (key := logs.tobytes()) not in self._known:
            self._known[key] = Misfit(forth @ logs, *self._filter.information(logs, back)).mapped(back, forth)
        return self._known[key]

    @property
    def _pull(self) -> tuple[np.ndarray, np.ndarray]:
        """The middle in the centred logs, and the spread of the pull towards it."""
        middle = self._centring.forth @ self._extremes.mean(axis=0)
        return middle, _PULL * self._spread + np.ptp(self._extremes, axis=0) / 2

    def _descend(self, logs: np.ndarray, steps: int, pull: tuple[np.ndarray, np.ndarray] | None = None) -> Misfit:
        centred = self._centring.forth @ logs
        middle = self._pull[0]
        bounds = np.array([np.minimum(middle - _REACH, centred), np.maximum(middle + _REACH, centred)])
        pull = pull or self._pull
        return descend(self._misfit, self._centring, pull, centred, bounds, steps, self._deadline, _SLIGHT_GAIN)

    def _ridge(self, top: Misfit, p: int, sign: int) -> list[Misfit]:
        forth, back = self._centring.forth, self._centring.back
        middle, spread = self._pull
        is_held = np.arange(len(middle)) == p

        def best_at(here: Misfit, log: float) -> Misfit:
            hold = np.where(is_held, log, middle), np.where(is_held, _HELD, spread)
            there = self._descend(back @ here.logs, _CORRECTIONS, hold)
            return self._misfit(there.logs).mapped(forth, back).pulled(middle, spread)

        points = ridge(top.mapped(forth, back), p, sign, best_at, spread[p], self._filter.cells)
        return [point.mapped(back, forth) for point in points]

    @property
    def best(self) -> np.ndarray:
        return np.exp(min((hill[0] for hill in self._hills), key=lambda top: top.value).logs)

    def hills(self) -> list[Hill]:
        return self._hills

    def seeds(self) -> np.ndarray:
        return np.exp(np.resize(self._seeds, (self._chains, self._seeds.shape[1])))

    def phase_one(self, seeds: np.ndarray) -> np.ndarray:
        return np.exp(np.resize([hill[0].logs for hill in self._hills], seeds.shape))

    def safer(self, starts: np.ndarray) -> None:
        return None

    def rivals(self, values: np.ndarray) -> list[np.ndarray]:
        return []
