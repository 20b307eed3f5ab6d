"""The likelihood of the linear noise approximation, which is cheap enough to search far and wide.

It is phase I for data without full states, and for all data it suggests where other optima may lie.
"""

import itertools
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from pymc_frem._errors import InvalidLaw
from pymc_frem._workers import Seed
from pymc_frem.data.noise import LogNormalNoise
from pymc_frem.data.pieces.sequences import sequences_of
from pymc_frem.data.series import Series
from pymc_frem.estimation.centring import Centring
from pymc_frem.estimation.starts.fisher_scoring import Misfit, descend
from pymc_frem.likelihood.budget import BUDGET_PATHS, budget_for
from pymc_frem.likelihood.linear_noise import BROKEN, LinearNoise
from pymc_frem.network.expression import parts

_MOST_STEPS = 1000  # intervals used; complete data have another phase I
_MOST_COMPLETE_STEPS = 100  # and need fewer
_PULL = 4.0  # the standard deviation, in the logs, of a pull that only settles ridges
_SPEEDS = np.linspace(-6.0, 5.0, 45)  # logs of the factors on all rates together that a scan tries
_MARGIN = 12.0  # how far below the best an optimum may be and still be worth a look, as the approximation is rough
_APART = 3.0  # standard errors between two optima that count as different
_EFFORT = 1.5e8  # multiplications, about 0.1 s, after which a stage of the search starts nothing more
_MARGIN_GROWTH = 0.02  # added to `_MARGIN` for each interval, since the approximation's errors add up
_SLOWEST = 14  # how far below the rough log rates a search may go
_FASTEST = 7  # and how far above, which is less as fast rates make the ODEs costly
_SEED_PULL = 1.5  # narrower than `_PULL`, so that chains stay apart on a ridge
_FAR_WORSE = 10.0  # a loss in log-likelihood that marks a search as stuck in a poor dip
_SLOWINGS = 10  # each by a factor of e, of the rates that make a start too costly
_MOST_RIVALS = 6  # enough for every order of three hidden steps
_MOST_SWAPS = 100  # the pairs grow with the square of the rates
_SHAPE_STARTS = 6  # further searches, for laws whose shapes may have several optima
_PLATEAU = 0.5  # a curvature in the logs that leaves a rate unknown within a factor of 4
_FEW_COUNTS = np.geomspace(1.2, 16.0, 6)  # mean counts from which to look for the scale of snapshots
_FLOOR = 0.03  # the quantile of measurements that is near their offset
_HELD = 1e-2  # and a pull that holds a value
_PLACES = 64  # times at which a pulse or a smooth step is tried
_SCATTER = np.linspace(1.0, 2.5, 16)  # of the logs of random starts; the near ones first, as the effort may run out


class ApproximateFit:
    """Searches of the approximate likelihood, by Fisher scoring, on a sample of the data."""

    def __init__(self, series: Series) -> None:
        self.series = series
        self.complete = bool(series.known.all())
        whole = sequences_of(series, direct=True)
        assert whole is not None
        self.linear_noise = LinearNoise(whole.sample(_MOST_COMPLETE_STEPS if self.complete else _MOST_STEPS))
        reactions, species = series.kinetics.jumps.shape
        self._step_work = 300 + 12 * species**2 * (species + reactions)
        self._pace = series.parameters.pace
        self.centring = Centring(series)
        self._optima: list[Misfit] = []

    @cached_property
    def _typical(self) -> tuple[np.ndarray, np.ndarray]:
        """Typical counts, and parameters in which only the noise is set, to explain half of the changes."""
        series = self.series
        measurement = self.series.measurement
        values = series.parameters.usual.copy()
        typical = self.linear_noise.start[:, 0].mean(axis=0)
        parameters = series.parameters
        largest = np.nanmax(np.abs(series.values), initial=1.0)

        def suggest(name: float | str, number: float) -> None:
            if (
                name in parameters.names
                and parameters.low[p := parameters.names.index(name)] < number < parameters.high[p]
            ):
                values[p] = parameters.inward(np.where(np.arange(len(values)) == p, number, np.nan), "a start")[p]

        # A first count that is to be estimated is taken to be as large as any that was measured.
        for p, species in self._start_scales():
            factor = largest / self.linear_noise.first_means(values)[species]
            suggest(parameters.names[p], parameters.outward(values)[p] * factor)
            typical[species] = largest
        for s, model in enumerate(measurement.noise):
            if not (seen := series.values[series.measured[:, s], s]).size:
                continue
            # Only a first count that is known says what scale its measurements have.
            ratio = (seen[:3].mean() + 0.5) / (typical[s] + 0.5)
            ratio = 1.0 if series.kinetics.counters[s] or series.source._stationary else ratio
            if model is not None:
                for name, guess in zip(model._arguments, model._guesses(seen, ratio, bool(typical[s])), strict=False):
                    suggest(name, guess)
            scales = measurement.mean_lines(
                series.measurement_at(np.flatnonzero(series.measured[:, s])).arguments(values)
            )[0]
            typical[s] = np.abs(seen).mean() / scales[:, s].mean()
        # A count that is seen only within a total is taken to make up its share of that.
        for s, weights in enumerate(series.kinetics.restart[series.kinetics.counted :], series.kinetics.counted):
            hidden = (weights > 0) & ~series.measured.any(axis=0)
            typical[hidden] = np.maximum(typical[hidden], min(typical[s], largest) / max(weights.sum(), 1.0))
        return np.maximum(typical, series.kinetics.reactants.max(axis=0)) + 1.0, values

    def _start_scales(self) -> list[tuple[int, int]]:
        """List the parameters to which a hidden species' first count is proportional, each with that species."""
        series = self.series
        parameters = self.series.parameters
        if not series.start_varies or series.source._stationary:
            return []
        means = self.linear_noise.first_means(parameters.usual)
        pairs = []
        for p in np.flatnonzero(~parameters.in_laws & (parameters.high == np.inf)).tolist():
            doubled = self.linear_noise.first_means(parameters.usual * (1 + (np.arange(len(parameters)) == p)))
            follows = (means > 0) & np.isclose(doubled, 2 * means) & ~series.measured.any(axis=0)
            pairs += [(p, s) for s in np.flatnonzero(follows).tolist()[:1]]
        return pairs

    def _speeds(self, jumps: np.ndarray) -> np.ndarray:
        """Return how often in a unit of time a reaction's `jumps` would replace a typical count, at usual values."""
        kinetics = self.series.kinetics
        typical = self._typical[0]
        coefficients = self.linear_noise.sequences.intervals.coefficients(self._typical[1], 0)
        coefficients = (
            coefficients if coefficients.length.any() else replace(coefficients, length=coefficients.length + 1.0)
        )
        firings = kinetics.rough_firings(coefficients, np.broadcast_to(typical, (len(coefficients), 1, len(typical))))[
            0
        ]
        return firings.sum(axis=(0, 1)) / coefficients.duration.sum() * (jumps / typical).max(axis=1)

    def _turnover(self, jumps: np.ndarray) -> np.ndarray:
        """Return the same for each rate."""
        return self._speeds(jumps) @ (self.series.parameters.levers != 0)

    @cached_property
    def rough(self) -> np.ndarray:
        """The logs of rates that turn their species over once an interval."""
        turnover = self._turnover(np.abs(self.series.kinetics.jumps))
        values = self._typical[1].copy()
        durations = self.linear_noise.sequences.intervals.duration
        fixed = self._speeds(np.abs(self.series.kinetics.jumps))[~self.series.parameters.levers.any(axis=1)]
        usual = np.median(durations[durations > 0]) if durations.any() else 1.0 / (fixed.max(initial=0.0) or 1.0)
        return np.log(values) - self._pace * np.log(np.where(turnover > 0, turnover, 1.0) * usual)

    def _evaluate(self, points: np.ndarray) -> np.ndarray:
        """Return the misfit at the logs `points` (n, parameters)."""
        return self.linear_noise.misfit(points)[0]

    @property
    def _work(self) -> float:
        return self._step_work * self.linear_noise.steps_taken

    def misfit(self, logs: np.ndarray) -> Misfit:
        forth = self.centring.forth
        back = self.centring.back
        return Misfit(forth @ logs, *self.linear_noise.information(logs, back)).mapped(back, forth)

    def fit(self, logs: np.ndarray, centre: np.ndarray, spread: float | np.ndarray = _PULL) -> Misfit:
        """Descend from `logs`, with a pull of standard deviation `spread` towards `centre`."""
        logs, centre, rough = np.array([logs, centre, self.rough]) @ self.centring.forth.T
        bounds = np.array([np.minimum(rough - _SLOWEST, centre - 3), np.maximum(rough + _FASTEST, centre + 3)])
        return descend(self.misfit, self.centring, (centre, spread), np.clip(logs, *bounds), bounds, 60)

    def _scan(self, logs: np.ndarray) -> list[np.ndarray]:
        """Find the points at which the likelihood peaks as all rates are scaled together, the highest first."""
        line = logs + _SPEEDS[:, None] * self._pace
        loss = np.full(len(_SPEEDS), BROKEN)
        limit = self._work + _EFFORT
        for k in range(0, len(line), 5):  # the fast ones are the costly ones
            if self._work < limit:
                loss[k : k + 5] = self._evaluate(line[k : k + 5])
        beside = np.minimum(np.append(np.inf, loss[:-1]), np.append(loss[1:], np.inf))
        peaks = np.flatnonzero(
            (loss <= beside) & (loss < loss.min() + _MARGIN + 5 * len(self.linear_noise.sequences.rows))
        )
        return list(line[peaks[np.argsort(loss[peaks])][:4]])

    def _search(self, starts: list[np.ndarray], centre: np.ndarray, least: int) -> list[Misfit]:
        """Find the optima from the first `least` of the `starts`, and from as many more as the effort allows."""
        limit = self._work + _EFFORT
        return [self.fit(logs, centre) for k, logs in enumerate(starts) if k < least or self._work < limit]

    def scale(self, seed: Seed) -> np.ndarray:
        """Return the best of several searches. A scan finds a far-off scale, but may take an oscillator's alias."""
        spread = seed.generator().standard_normal((len(_SCATTER), len(self.rough))) * _SCATTER[:, None]
        starts = [self.rough, *self._scan(self.rough)[:2], *(self.rough + self.centring.scattered(spread))]
        starts = starts if self.linear_noise.sequences.intervals.duration.any() else starts[:3]
        self._optima = self._search(
            starts, self.rough, int(np.clip(400 // len(self.linear_noise.sequences.rows), 4, 12))
        )
        return np.exp(min(self._optima, key=lambda top: top.value).logs)

    def phase_one(self, seed: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Turn a chain's `seed` into its start, which is `scale` if the search ends somewhere far worse."""
        logs = self.fit(np.log(seed), np.log(seed), _SEED_PULL).logs
        here, known = self._evaluate(np.array([logs, np.log(scale)]))
        return np.exp(self._affordable(logs if here < known + _FAR_WORSE else np.log(scale)))

    def _events(self, logs: np.ndarray) -> float:
        """Estimate the events that one path through the data takes."""
        values = np.exp(logs)
        ends, _ = self.linear_noise.moments(values)
        coefficients = self.linear_noise.sequences.intervals.coefficients(values, 0)
        firings, _ = self.series.kinetics.rough_firings(coefficients, ends)
        return float(firings.mean(axis=1).sum())

    def _affordable(self, logs: np.ndarray) -> np.ndarray:
        """Slow the rates that the data leave open, if paths would take more events than a budget is meant for.

        Nothing else keeps a hidden count that grows by itself from running into the billions.
        """
        with suppress(InvalidLaw):  # `valid_start` mends such a start
            events = self._events(logs)
            for _ in range(_SLOWINGS if BUDGET_PATHS * events > budget_for(self.series) else 0):
                slower = self.fit(logs, logs - self._pace, _SEED_PULL).logs
                if not (fewer := self._events(slower)) < events / 2:
                    break
                logs = slower
                events = fewer
        return logs

    def _swaps(self, logs: np.ndarray) -> list[np.ndarray]:
        """List the point with two steps' speeds exchanged, for each pair. Hidden steps can often change places."""
        turnover = self._turnover(np.maximum(-self.series.kinetics.jumps, 0))
        swaps = []
        for a, b in itertools.islice(
            itertools.combinations(np.flatnonzero(turnover * self.series.parameters.is_rate), 2), _MOST_SWAPS
        ):
            ratio = np.log(turnover[a] / turnover[b])
            swapped = logs.copy()
            swapped[a], swapped[b] = logs[b] - ratio, logs[a] + ratio
            swaps.append(swapped)
        return swaps

    def _holding(self, numbers: np.ndarray, logs: np.ndarray) -> list[np.ndarray]:
        """Fit the moments from `logs`, once for each row of `numbers`, with those held that are within their ranges."""
        parameters = self.series.parameters
        points = []
        inside = (parameters.low < numbers) & (numbers < parameters.high)
        for row, fixed in zip(np.where(inside, numbers, np.nan), inside, strict=True):
            if fixed.any():
                start = np.where(fixed, np.log(parameters.inward(row, "a start")), logs)
                points.append(np.exp(self.fit(start, start, np.where(fixed, _HELD, _SEED_PULL)).logs))
        return points

    def _lattices(self) -> list[tuple[LogNormalNoise, np.ndarray]]:
        """List the noises of snapshots that show each count at a place of its own, with their measurements.

        Moments cannot tell where those places are, and the likelihood can have a top for each way to put them.
        """
        series = self.series
        return [
            (model, series.values[series.measured[:, s], s])
            for s, model in enumerate(series.measurement.noise)
            if isinstance(model, LogNormalNoise) and series.measured[:, s].any()
            if not self.linear_noise.sequences.intervals.duration.any()
        ]

    @cached_property
    def _other_scales(self) -> list[np.ndarray]:
        """List points with the same moments at which the measurements stand for a few counts, or for some more."""
        names = self.series.parameters.names
        numbers = np.full((len(_FEW_COUNTS), len(names)), np.nan)
        for model, seen in self._lattices():
            if model.scale in names and (model.offset in names or not isinstance(model.offset, str)):
                floor = np.quantile(seen, _FLOOR) * np.exp(-_FEW_COUNTS / _FEW_COUNTS[3])
                floor = floor if isinstance(model.offset, str) else model.offset
                numbers[:, names.index(model.scale)] = np.abs(seen.mean() - floor) / _FEW_COUNTS
                if isinstance(model.offset, str):
                    numbers[:, names.index(model.offset)] = floor
        return self._holding(numbers, self.rough)

    def _shifted(self, values: np.ndarray) -> list[np.ndarray]:
        """List points at which the counts have the places that they have at `values`, but other numbers."""
        parameters = self.series.parameters
        given = dict(zip(parameters.names, parameters.outward(values).tolist(), strict=True))
        rows = []
        for model, seen in self._lattices():
            if model.offset in given and (model.scale in given or not isinstance(model.scale, str)):
                scale = given.get(str(model.scale), model.scale)
                offset = given[str(model.offset)]
                least = np.round((seen.min() - offset) / scale)  # the count of the lowest measurement
                fixed = {name: given[name] for name in given if name in model._arguments}
                for shift in sorted({least, least - 1, -1.0} - {0.0}, reverse=True):
                    shifted = fixed | {str(model.offset): offset + shift * scale}
                    rows += [[shifted.get(name, np.nan) for name in given]] * bool(offset + shift * scale > 0)
        return self._holding(np.reshape(rows, (-1, len(given))), np.log(values))

    def _placings(self) -> list[np.ndarray]:
        """List the best times, over all the data, for each parameter that places a law in time as in `t - peak`."""
        parameters = self.series.parameters
        time = self.series.parameters.declared.time
        differences = {
            frozenset(part.arguments) for law in parameters.laws for part in parts(law) if part.function == "-"
        }
        times = np.linspace(self.series.time.min(), self.series.time.max(), 2 * _PLACES + 1)[1::2]
        best = []
        for p, name in enumerate(parameters.names):
            numbers = np.tile(parameters.outward(np.exp(self.rough)), (_PLACES, 1))
            numbers[:, p] = times
            if {time, name} in differences and (kept := [row for row in numbers if parameters.allows(row) and row[p]]):
                line = np.log(parameters.inward(np.array(kept), "a start"))
                best += list(line[np.argsort(self._evaluate(line))[:2]])
        return best

    def rivals(self, values: np.ndarray) -> list[np.ndarray]:
        """List points away from the optimum `values` where the likelihood may be about as high, the best first."""
        if self.complete and self.series.values.max() <= 1:  # a normal distribution says nothing of single individuals
            return []
        if not self.linear_noise.sequences.intervals.duration.any():  # nor much of the shape of a stationary law
            return self._other_scales + self._shifted(values)
        if self.complete and len(values) * len(self.linear_noise.sequences.rows) * self._step_work > 4 * _EFFORT:
            return []  # with so many species the search would cost more than the fit, and whole counts seldom mislead
        logs = np.log(values)
        starts = [point for point in self._scan(logs) if np.abs(point - logs).max() > 0.3]
        swaps = [] if self.complete else self._swaps(logs)
        known = list(self._optima)
        if (shapes := self.series.parameters.is_curved).any():
            scatter = np.random.default_rng(0).standard_normal((_SHAPE_STARTS, len(logs))) * 2 * shapes
            starts += list(logs + self.centring.scattered(scatter))
            known += [self.fit(point, point) for point in self._placings()]
        if not (starts or swaps or known):
            return []
        home = self.fit(logs, logs)
        loss = self._evaluate(np.array([logs, *swaps]))
        # An exact symmetry holds for the true likelihood too, wherever the approximation has its own optima.
        mirrored = [self.misfit(swaps[k]) for k in np.flatnonzero(np.abs(loss[1:] - loss[0]) < 1e-3)]
        starts += [swaps[k] for k in np.argsort(loss[1:])]
        optima = [self.misfit(top.logs) for top in known + self._search(starts, home.logs, 2)]
        margin = _MARGIN + _MARGIN_GROWTH * len(self.linear_noise.sequences.rows)
        kept = [home, self.misfit(logs).pulled(logs, _PULL)]
        for top in mirrored + sorted(optima, key=lambda top: top.value):
            top = top.pulled(top.logs, _PULL)
            # A plateau is costly to climb, and matters only if it is nearly as high as the optimum.
            is_plateau = np.linalg.eigvalsh(top.curvature).min() < _PLATEAU
            apart = (max(top.distance(other.logs), other.distance(top.logs)) > _APART for other in kept)
            if top.value < min(home.value, loss[0]) + margin / (1 + is_plateau) and all(apart):
                kept.append(top)
        # The approximation's own optimum stands for the known one, unless it is so far off that it may well be another.
        strayed = home.distance(logs) > _APART and np.abs(home.logs - logs).max() > np.log(2.0)
        return [np.exp(top.logs) for top in [home] * bool(strayed) + kept[2:]][:_MOST_RIVALS]
