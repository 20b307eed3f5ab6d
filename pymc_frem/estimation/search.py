"""The search for the maximum of any target: starts, a climb from each, the last pass, and other optima."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from pymc_frem._errors import InvalidLaw, RuledOut
from pymc_frem._workers import Seed, Workers
from pymc_frem.estimation.ascent import Optimum, ascend
from pymc_frem.estimation.chains import run_chains
from pymc_frem.estimation.em import run_em
from pymc_frem.estimation.optima import try_rivals
from pymc_frem.estimation.run import Run
from pymc_frem.estimation.settings import Settings
from pymc_frem.estimation.starts.ridges import Hill
from pymc_frem.estimation.surface.report import conclude_by_values
from pymc_frem.estimation.surface.search import search
from pymc_frem.estimation.target import Target
from pymc_frem.estimation.verdict.report import Report, conclude
from pymc_frem.likelihood.engine import Engine
from pymc_frem.likelihood.leaps.engine import LeapingFilter
from pymc_frem.likelihood.recipe import Recipe

_RIVALS_LEAST, _RIVALS_MOST = 0.1, 1 / 3  # of the budget, for one round of the search for other optima
_RIVAL_ROUNDS = 3  # each from the new top that the last one found


class Starts(Protocol):
    """Points from which to climb. All are values of the unknowns, with a row for each chain."""

    target: Target  # with the slices of time that the starts needed

    def seeds(self) -> np.ndarray:
        """Return the user's points, and others that are spread around the data's scale."""

    def phase_one(self, seeds: np.ndarray) -> np.ndarray:
        """Improve the `seeds` on an approximation of the likelihood."""

    def safer(self, starts: np.ndarray) -> np.ndarray | None:
        """Return starts to try if a law proves invalid at all of these, or None if there are none."""

    def hills(self) -> list[Hill]:
        """List the places from which to climb on values alone. There are none if the climb can follow a score."""

    def rivals(self, values: np.ndarray) -> list[np.ndarray]:
        """List points away from the optimum `values` where the likelihood may be about as high, the best first."""


class Search:
    """One search, which writes all that it finds to its `run`."""

    def __init__(self, run: Run, starts: Starts, settings: Settings, seed: Seed, workers: Workers) -> None:
        self._run = run
        self._starts = starts
        self._settings = settings
        self._seed = seed
        self._workers = workers

    def find_maximum(self, names: Sequence[str]) -> Report:
        run = self._run
        run.starts = self._starts.phase_one(run.seeds)
        # The chains need no finer slices than the usual tolerance calls for. Only the last pass may.
        slicing = max(self._settings.recipe.slicing, Recipe("auto").slicing)
        run.target = run.target.sliced(run.starts[0], slicing)
        if hills := self._starts.hills():
            engine = LeapingFilter(run.target.blocks[0], self._seed, self._settings.max_events, self._workers)
            run.engine = engine
            climbs = search(run, engine, hills, self._settings, self._seed.child("surface"))
            return conclude_by_values(run, climbs, names, self._settings)
        try:
            self._run_chains()
        except (InvalidLaw, RuledOut):
            if (safer := self._starts.safer(run.starts)) is None:
                raise
            run.starts = safer
            self._run_chains()
        self._settle_slices()
        if run.has_top:
            self._try_rivals()
        return conclude(run, names, self._settings)

    def _new_engine(self, target: Target, seed: Seed) -> Engine:
        run = self._run
        run.earlier_events = run.events
        run.engine = target.engine(self._settings.recipe, seed, self._workers)
        return run.engine

    def _run_chains(self) -> None:
        run = self._run
        run.iterates = []
        run.ends = []
        engine = self._new_engine(run.target, self._seed)
        if self._settings.method == "em":
            run_em(run, engine, self._settings, self._seed, self._workers)
        else:
            run_chains(run, engine, self._settings)

    def _settle_slices(self) -> None:
        run = self._run
        assert run.optimum is not None

        def climb(target: Target, values: np.ndarray) -> Optimum:
            knots = sum(series.slicing.knots.size for series in target.blocks)
            engine = self._new_engine(target, self._seed.child("finer", knots))
            return ascend(engine, values, self._settings.precision, watch=run.watch)

        if run.em_estimate is not None:  # its chains have ended, so the slices are only measured
            run.target = run.target.sliced(run.optimum.values, np.inf)
            return
        run.target, top = run.target.settled(run.optimum, self._settings.recipe.slicing, climb)
        run.move_top(top)

    def _try_rivals(self) -> None:
        """Climb from where the starts' approximation suspects another optimum, and ask it again if one is higher."""
        run = self._run
        budget = self._settings.max_events or run.target.budget
        tried: list[np.ndarray] = []
        for _ in range(_RIVAL_ROUNDS):
            top = run.optimum
            engine = run.engine
            assert top is not None
            assert engine is not None
            points = self._starts.rivals(top.values)
            points = [point for point in points if not any(np.array_equal(point, earlier) for earlier in tried)]
            tried += points
            work = float(np.clip(engine.remaining, _RIVALS_LEAST * budget, _RIVALS_MOST * budget))
            try_rivals(run, engine, points, self._settings.precision, work)
            if run.optimum is top:
                return
            self._settle_slices()
