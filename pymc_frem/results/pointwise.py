"""A fit's pointwise log-likelihood at the draws of its `posterior`, which is worked out only when it is first read.

A checked surrogate gives most draws. Those that it gives poorly are solved for directly, as far as that is affordable.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core.indexing import (
    CopyOnWriteArray,
    IndexingSupport,
    LazilyIndexedArray,
    MemoryCachedArray,
    explicit_indexing_adapter,
)

from pymc_frem._errors import warn
from pymc_frem._interrupts import off_main_thread
from pymc_frem._workers import Seed, Workers
from pymc_frem.data.pieces.terms import Terms
from pymc_frem.data.series import Series
from pymc_frem.data.slicing import sliced
from pymc_frem.likelihood.bridges.engine import ForwardReverse
from pymc_frem.likelihood.budget import Budget, budget_for
from pymc_frem.likelihood.engine import Engine, Order
from pymc_frem.likelihood.leaps.passes import FINENESS, Leaps
from pymc_frem.likelihood.recipe import Recipe
from pymc_frem.likelihood.snapshots.engine import state_engine
from pymc_frem.likelihood.stages.engine import Stages
from pymc_frem.likelihood.surrogate.polynomial import Surrogate
from pymc_frem.likelihood.surrogate.refinement import Refinement
from pymc_frem.results.containers import ERROR_LIMIT, ERROR_SUFFIX, TIE_BREAK

MOST_VALUES = 3_000_000  # draws times terms, beyond which a fit has no such group
_GOAL, _NOISY_GOAL = 0.05, 0.25  # the surrogate's error, from exact values and from Monte Carlo ones
_POINT_ERROR = 0.4  # the error of such a value
_LOSS = 1e-2  # and what the sets of states may lose
_ROUNDS, _MOST_PARAMETERS = 4, 30  # of a surrogate
_SOLVED_FROM = 0.25  # the surrogate's error from which an exact engine is asked itself
_FEW_SOLVES = 20  # so many draws may always be solved for
_WORK = 2e8  # and more within this work
_LEAST_WORK = 1e6  # that any solution counts as
_JITTER, _FLAT = 0.01, 1e-9  # shares of the narrowest and of the widest spread of the draws
_MEDIAN_SQUARE = 0.455  # of a standard normal
_SHARE_LIMIT = 0.01  # of the draws; fewer doubtful ones hardly move an estimate of `elpd`


def _free(logs: np.ndarray) -> np.ndarray:
    return np.any(np.ptp(logs, axis=0) > 0, axis=0)


def _jitter(logs: np.ndarray) -> float:
    """Return how far to scatter the draws, so that rates that move together do not make their cloud flat."""
    spreads = np.linalg.svd((logs - logs.mean(axis=0)).reshape(len(logs), -1), compute_uv=False) / np.sqrt(len(logs))
    return float(_JITTER * spreads[spreads > _FLAT * spreads[0]].min())


@dataclass(frozen=True, eq=False)
class Pointwise:
    """The terms of one series at some `rates` (draws, 1 or paths, parameters), on the user's scale.

    `by_states` says that the master equation served the fit throughout.
    """

    series: Series
    rates: np.ndarray
    by_states: bool
    seed: Seed
    cores: int
    particles: int = 0  # for each draw, if the leaping filter served it

    def __deepcopy__(self, memo: Any) -> Self:
        return self  # so that copies of a result share the work

    @property
    def size(self) -> float:
        """The number of values, with a term for each interval or path that a weight stands for."""
        series = self.series
        rows = series.ends if series.known.all() else series.heads[np.unique(series.path[series.ends])]
        return len(self.rates) * series.weight[rows].sum()

    def unweighted(self) -> "Pointwise":
        """Write weighted paths out. A weighted term would make `az.loo` leave all of its copies out at once."""
        if (weights := self.series.source._weights) is None or (weights == 1).all():
            return self
        rates = self.rates.repeat(weights.astype(int), axis=1) if self.rates.shape[1] > 1 else self.rates
        return replace(self, series=self.series.unweighted(), rates=rates)

    @property
    def labels(self) -> tuple[str, np.ndarray]:
        """What a term is, "interval" or "path", and the label of each."""
        series = self.series
        if series.known.all():
            return "interval", np.arange(len(series.ends))
        return "path", series.labels[np.unique(series.path[series.ends])]

    @property
    def used(self) -> np.ndarray:
        """The rows of the rates that enter any term. Those of a path with no interval may be NaN."""
        return np.unique(self.series.path[self.series.ends] % self.rates.shape[1])

    def _engine(self, terms: Terms, workers: Workers) -> Engine:
        problem = terms.problem
        seed = self.seed.child("paths")
        if self.series.individuals is not None:
            return Stages(problem, workers)
        if terms.rows > 1 and not self.by_states and problem.transitions is not None:
            return ForwardReverse(problem.transitions, seed, Budget(budget_for(self.series)), workers)
        if self.by_states or terms.rows > 1:
            return state_engine(problem, workers, loss=_LOSS)
        return Recipe("auto").make(problem, seed, workers)

    def _surrogate(self, refinement: Refinement, pieces: int, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each piece's logp (draws, pieces) and each draw's error, which are NaN and inf if there are none."""
        free = _free(logs)
        noise = self.seed.child("jitter").generator().standard_normal
        checked: list[tuple[float, Surrogate]] = []
        if len(logs) > _FEW_SOLVES and 0 < free.sum() <= _MOST_PARAMETERS:
            jitter = _jitter(logs) * free
            for _ in range(_ROUNDS):
                refinement.advance(logs + jitter * noise(logs.shape))
                if refinement.checked is not None:
                    checked.append((refinement.error, refinement.checked))
                if refinement.done:
                    break
        if checked:  # the draws are the same in each round, and a later polynomial is not always a better one
            _, best = min(checked, key=lambda pair: pair[0])
            return best.by_piece(logs), best.error(logs)
        return np.full((len(logs), pieces), np.nan), np.full(len(logs), np.inf)

    def _leapt(self, terms: Terms, logs: np.ndarray, workers: Workers) -> tuple[np.ndarray, np.ndarray]:
        """Return the same from two passes of the leaping filter at each draw, whose differences show the noise."""
        leaps = Leaps.of(terms.problem.series)
        points = np.exp(logs[:, 0]).repeat(2, axis=0)
        found = leaps.at(points, self.particles, FINENESS, self.seed.child("leaps"), workers, cost=1.0)
        by_sequence = np.add.reduceat(found.logp, leaps.sequences.first[:-1], axis=1)
        one, other = by_sequence[::2], by_sequence[1::2]
        unevenness = (found.concentration - 1 / self.particles).reshape(len(logs), -1).sum(axis=1) + 1e-12
        factor = np.nanmedian((one - other) ** 2 @ leaps.sequences.count**2 / unevenness) / _MEDIAN_SQUARE
        return leaps.by_piece(terms, np.logaddexp(one, other) - np.log(2)), np.sqrt(factor * unevenness) / 2

    def _pieces(self, terms: Terms, logs: np.ndarray, workers: Workers) -> tuple[np.ndarray, np.ndarray]:
        """Return the same, with the worst draws solved for."""
        engine = self._engine(terms, workers)
        middle = np.median(logs, axis=0)
        values = np.exp(middle[0] if terms.rows == 1 else middle[terms.row])
        work = engine.evaluate(values, Order.SCORE).solving_work
        goal = _GOAL if engine.exact else _NOISY_GOAL
        refinement = Refinement(engine, terms, _free(logs), goal, _POINT_ERROR, self.seed.child("points"))
        logp, error = self._surrogate(refinement, len(terms.row), logs)
        allowed = _SOLVED_FROM if engine.exact else ERROR_LIMIT
        worst = np.argsort(-error, kind="stable")[: max(_FEW_SOLVES, int(_WORK / max(work, _LEAST_WORK)))]
        for draw in worst[error[worst] > allowed]:
            if (answer := refinement.ask(logs[draw])) is None:
                continue
            if (its_error := np.sqrt(answer.variance.sum() + answer.cut_off[0] ** 2)) < error[draw]:
                logp[draw] = answer.pieces[0, :, 0]
                error[draw] = its_error
        return logp, error

    @cached_property
    def found(self) -> tuple[np.ndarray, np.ndarray]:
        """The terms (draws, terms), and the error of each draw's sum. A draw outside the ranges has -inf."""
        parameters = self.series.parameters
        shape = len(self.rates), len(self.labels[1])
        rates = self.rates[:, self.used[np.searchsorted(self.used[:-1], np.arange(self.rates.shape[1]))]]
        valid = parameters.logs(rates)[1].all(axis=1)
        logp = np.full(shape, -np.inf)
        error = np.zeros(shape[0])
        try:
            if valid.any():
                logs = np.log(np.maximum(parameters.inward(rates[valid], "rates"), 1e-300))
                series = sliced(self.series, np.exp(logs[0]), _LOSS)  # one from an old pickle has no slices yet
                terms = Terms.of(series, per_path=self.rates.shape[1] > 1)
                with Workers(self.cores) as workers, np.errstate(all="ignore"):
                    solve = self._leapt if self.particles else self._pieces
                    pieces, error[valid] = off_main_thread(solve, terms, logs, workers)
                logp[valid] = terms.spread(pieces.T).T
                logp -= TIE_BREAK * self.seed.child("ties").generator().random((len(logp), 1))
        except (ArithmeticError, RuntimeError, ValueError) as problem:  # saving a fit must not fail for this group
            warn(f"The fit's `log_likelihood` is NaN, as it could not be computed: {problem}", UserWarning)
            return np.full(shape, np.nan), np.full(shape[0], np.inf)
        if (share := np.mean(~(error <= ERROR_LIMIT))) > _SHARE_LIMIT:
            warn(
                f"The fit's `log_likelihood` has an error above {ERROR_LIMIT} in {share:.0%} of the draws, so do not "
                "trust `az.loo` on it. The estimates are not affected. Compare fits by `aic`, or sample a posterior.",
                UserWarning,
            )
        return logp, error


class _Lazy(BackendArray):
    """The terms (`part` 0) or their errors (1) as one chain, in the form in which xarray holds an unread file."""

    def __init__(self, source: Pointwise, part: int, shape: tuple[int, ...]) -> None:
        self._source = source
        self._part = part
        self.shape = 1, *shape
        self.dtype = np.dtype(float)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        return np.array(self._source.found[self._part][None][key])

    def __getitem__(self, key: Any) -> np.ndarray:
        return explicit_indexing_adapter(key, self.shape, IndexingSupport.BASIC, self._read)


def _unread(source: Pointwise, part: int, *shape: int) -> Any:
    return MemoryCachedArray(CopyOnWriteArray(LazilyIndexedArray(_Lazy(source, part, shape))))


def log_likelihood_group(
    sources: Mapping[str, Pointwise], intervals: Mapping[str, tuple[str, np.ndarray]]
) -> dict[str, xr.Dataset]:
    """Make the group with a variable for each source, or no group if it would be huge or some rates are NaN.

    `intervals` may give a source the dim of its intervals, with their labels.
    """
    if sum(source.size for source in sources.values()) > MOST_VALUES:
        return {}
    variables = {}
    coords = dict[str, Any](chain=np.arange(1))
    for name, weighted in sources.items():
        source = weighted.unweighted()
        kind, labels = source.labels
        draws = len(source.rates)
        if np.isnan(source.rates[:, source.used]).any():
            return {}
        dim = f"{name}_{kind}" if source is weighted else f"{name}_term"
        if kind == "interval" and name in intervals and source is weighted:
            dim, labels = intervals[name]
        variables[name] = ("chain", "draw", dim), _unread(source, 0, draws, len(labels))
        coords |= {"draw": np.arange(draws), dim: labels}
        coords[name + ERROR_SUFFIX] = ("chain", "draw"), _unread(source, 1, draws)
    return {"log_likelihood": xr.Dataset(variables, coords)}
