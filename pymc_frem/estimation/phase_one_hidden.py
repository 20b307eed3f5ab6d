"""Phase I without full states: the maximum of the linear noise approximation's likelihood."""

import numpy as np

from pymc_frem._workers import Seed, Workers, stop_if_abandoned
from pymc_frem.data.series import Series
from pymc_frem.data.stretches import Stretches, stretches_of
from pymc_frem.kernels.measurement import BINOMIAL, NORMAL, POISSON
from pymc_frem.likelihood.gaussian import Gaussian

_MOST_STEPS = 1000  # a start needs no more of the data


class HiddenStart:
    def __init__(self, series: Series) -> None:
        whole = stretches_of(series, split=False)
        assert whole is not None
        first = np.unique(np.minimum(whole.first, _MOST_STEPS))
        pieces = len(first) - 1
        self.gaussian = Gaussian(
            Stretches(series, first, whole.rows[: first[-1]], whole.starts[:pieces], whole.opening[:pieces])
        )
        self.rough = self._rough(series)

    def _rough(self, series: Series) -> np.ndarray:
        """Rates that turn their species over once an interval, and noise that explains half of the changes."""
        tables, instruments = series.tables, series.instruments
        values, typical = np.ones(len(instruments.names)), self.gaussian.start[:, 0].mean(axis=0)
        for s, (kind, slot) in enumerate(zip(instruments.kinds, instruments.slots, strict=True)):
            if not (seen := series.values[series.measured[:, s], s]).size:
                continue
            if slot >= 0 and kind == NORMAL:
                values[slot] = 0.1 + 0.3 * np.diff(seen, prepend=seen[0]).std()
            elif slot >= 0 and kind == POISSON:
                values[slot] = (seen[:3].mean() + 0.5) / (typical[s] + 0.5)
            scale = instruments.arguments(values)[s] if kind in (POISSON, BINOMIAL) else 1.0
            typical[s] = np.abs(seen).mean() / scale
        typical = np.maximum(typical, tables.reactants.max(axis=0)) + 1.0
        turnover = tables.smooth_factors(typical)[0] * (np.abs(tables.jumps) / typical).max(axis=1) @ tables.membership
        values[: instruments.rates] = (
            1.0 / np.where(turnover > 0, turnover, 1.0) / np.median(self.gaussian.stretches.duration)
        )
        return values

    def misfit(self, logs: np.ndarray, centre: np.ndarray, spread: float) -> float:
        stop_if_abandoned()
        loss = -self.gaussian(np.exp(logs))[0]
        return (loss if abs(loss) < 1e30 else 1e30) + 0.5 * (((logs - centre) / spread) ** 2).sum()

    def fit(self, seed: np.ndarray, centre: np.ndarray, spread: float, scan: bool) -> tuple[float, np.ndarray]:
        """A `scan` of the overall speed first finds a scale that is far off, but may take an oscillator's alias."""
        from scipy.optimize import minimize

        rough, is_rate = np.log(self.rough), np.arange(len(seed)) < self.gaussian.instruments.rates
        bounds, options = np.column_stack([rough - 14, rough + 7]), (np.log(centre), spread)
        line = np.clip(np.log(seed) + np.linspace(-6, 3, 28 if scan else 1)[:, None] * scan * is_rate, *bounds.T)
        first = min(line, key=lambda logs: self.misfit(logs, *options))
        floor = self.misfit(first, *options)
        # The search's first step is the gradient itself, which wild misfits would make absurd.
        size = max(10.0, 0.1 * abs(floor))
        best = minimize(
            lambda logs: self.misfit(logs, *options) / size,
            first,
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxiter": 80, "ftol": 1e-7, "eps": 1e-6},
        )
        return best.fun * size, np.exp(best.x)

    def scale(self, seed: Seed, workers: Workers) -> np.ndarray:
        """The best of several searches; short series, which are cheap and have more dips, get more."""
        tries = int(np.clip(400 // len(self.gaussian.stretches.rows), 2, 12))
        seeds = self.rough * np.exp(
            seed.generator().standard_normal((tries, len(self.rough))) * (np.arange(tries) > 0)[:, None]
        )
        return min(
            workers.map(
                self.fit, [(row, self.rough, 4.0, scan) for row in seeds for scan in (False, True)], local=True
            ),
            key=lambda found: found[0],
        )[1]

    def phase_one(self, seed: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """A search that ends in a dip far worse than the best known gives way to that."""
        found = self.fit(seed, seed, 1.5, False)[1]
        known = self.misfit(np.log(scale), np.log(scale), 1.0)
        return found if self.misfit(np.log(found), np.log(found), 1.0) < known + 10.0 else scale
