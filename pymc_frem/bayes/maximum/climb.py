"""The fit of a general model: its starts, the climb of `estimation.ascent`, and the usual verdict."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_frem._errors import InvalidLaw, RuledOut
from pymc_frem._workers import Seed, Workers
from pymc_frem.bayes.maximum.chained import ModelLikelihood
from pymc_frem.bayes.maximum.link import Link
from pymc_frem.bayes.maximum.roles import refuse_large_hierarchy, settle
from pymc_frem.bayes.maximum.starts import Starts, read_initvals
from pymc_frem.bayes.maximum.variables import Variables
from pymc_frem.data.pieces.problem import pose
from pymc_frem.data.series import Series
from pymc_frem.data.slicing import EXACT_SLICING, SLICING_SHARE, is_finer, sliced
from pymc_frem.estimation.ascent import Optimum, ascend
from pymc_frem.estimation.optima import try_rivals
from pymc_frem.estimation.reslicing import MOST_CLIMBS
from pymc_frem.estimation.run import Run
from pymc_frem.estimation.verdict.report import Report, conclude
from pymc_frem.likelihood.choice import likelihood_for
from pymc_frem.likelihood.monte_carlo import budget_for
from pymc_frem.likelihood.precompile import precompile
from pymc_frem.likelihood.states.engine import EXACT_LOSS

_LOSS_SLACK = 8.0  # how far the blocks' sets together may pass what those of one network aim to lose
_AT_ONCE = 6  # the starts that `try_rivals` takes
_RIVALS_SHARE = 0.25  # of the budget, for the further chains, and again for suspected optima


@dataclass(frozen=True)
class General:
    """A model that is more than one network with a variable for each rate."""

    model: Any
    variables: Variables
    terms: list[Any]  # the observed variables that are no SRN, but share variables with them


class Climb:
    """One fit of a general model, to within `precision` standard errors. `settings` are those of `fit_frem`."""

    def __init__(
        self, general: General, initvals: Any, settings: dict[str, Any], precision: float, seed: Seed, workers: Workers
    ) -> None:
        if settings["method"] == "em" or settings["phase_one"] not in ("moments", "none"):
            raise ValueError(
                "The published EM and its phase I need one SRN whose rates are each a variable or a number. The "
                "default `method` and `phase_one` take this model."
            )
        self._settings, self._precision, self._seed, self._workers = settings, precision, seed, workers
        given = read_initvals(initvals, general.variables, settings["chains"])
        labels = general.variables.labels
        settings["initvals"] = [
            {key: x for key, x in zip(labels, row.tolist(), strict=True) if x == x} for row in given
        ]
        self.link = Link(general.model, general.variables, general.terms, given[0])
        refuse_large_hierarchy(self.link)
        self._given, self._series = given[:, self.link.used], [block.series for block in self.link.blocks]
        each = {own.srn: own.whole for own in self.link.blocks}
        per_interval = {name: budget_for(whole) / len(whole.ends) for name, whole in each.items()}
        sizes = np.array([len(series.ends) for series in self._series])
        budgets = sizes * [per_interval[own.srn] for own in self.link.blocks]
        self._budget, self._shares = settings.get("max_events") or budgets.sum(), budgets / budgets.sum()

    @property
    def _slicing_tolerance(self) -> float:
        return EXACT_SLICING if self._settings["method"] == "exact" else SLICING_SHARE * self._settings["tolerance"]

    def _slice(self, values: np.ndarray, tolerance: float, covariance: np.ndarray | None = None) -> bool:
        """Slice time finely enough at the unknowns' `values`, and tell whether any slices got finer."""
        before = self._series
        if not any(series.parameters.timing.smooth for series in before):
            return False
        outputs = self.link.outputs(np.log(values)[None])[0]
        jacobian = self.link.jacobian(np.log(values))
        self._series = []
        for series, block, share in zip(before, self.link.blocks, self._shares, strict=True):
            own = jacobian[block.outputs]
            spread = None if covariance is None else own @ covariance @ own.T
            self._series.append(sliced(series, np.exp(outputs[block.outputs]), tolerance * np.sqrt(share), spread))
        return any(map(is_finer, self._series, before))

    def _likelihood(self, seed: Seed) -> ModelLikelihood:
        engines = [
            likelihood_for(
                pose(series),
                self._settings["method"],
                seed.child(k),
                self._workers,
                budget=self._budget * share,
                meeting=self._settings.get("meeting"),
                tolerance=self._settings["tolerance"] * np.sqrt(share),  # the blocks' variances add up
            )
            for k, (series, share) in enumerate(zip(self._series, self._shares.tolist(), strict=True))
        ]
        return ModelLikelihood(self.link, engines, self._shares)

    def _first_top(self, run: Run, likelihood: ModelLikelihood) -> tuple[Optimum, list[np.ndarray]]:
        """Climb from the first start at which the data are possible. The later starts are returned too."""
        *others, last = run.starts
        for k, start in enumerate(others):
            try:
                top = ascend(likelihood, start, self._precision, watch=run.watch)
                if top.geometry.evaluation.contributions.found.all():
                    return top, list(run.starts[k + 1 :])
            except (InvalidLaw, RuledOut):
                pass
            likelihood.restart(likelihood.remaining)
        return ascend(likelihood, last, self._precision, watch=run.watch), []

    def _climb(self, run: Run, starts: Starts) -> ModelLikelihood:
        self._slice(run.starts[0], self._slicing_tolerance)
        run.likelihood = likelihood = self._likelihood(self._seed.child("paths"))
        run.optimum, points = self._first_top(run, likelihood)
        if not run.optimum.geometry.evaluation.contributions.found.all():
            return likelihood
        unknowns, work = self.link.unknowns, _RIVALS_SHARE * self._budget
        for k in range(0, len(points), _AT_ONCE):
            some = points[k : k + _AT_ONCE]
            try_rivals(run, likelihood, some, self._precision, work * len(some) / len(points))
        run.unchecked.clear()  # nothing suggested an optimum at those starts
        rivals = [own for own in starts.rivals(unknowns.outward(run.optimum.values)) if unknowns.allows(own)]
        try_rivals(run, likelihood, [unknowns.inward(own, "a start") for own in rivals], self._precision, work)
        run.others = [top for top in run.others if not top.barrier]  # where a climb was stopped is no optimum
        for turn in range(MOST_CLIMBS):
            if not self._slice(run.optimum.values, self._slicing_tolerance, run.optimum.geometry.covariance):
                break
            run.chain_events += likelihood.events
            run.likelihood = likelihood = self._likelihood(self._seed.child("finer", turn))
            run.optimum = ascend(likelihood, run.optimum.values, self._precision, watch=run.watch)
        else:
            self._slice(run.optimum.values, np.inf)
        lost = run.optimum.geometry.evaluation.truncation
        if self._settings["method"] == "exact" and lost > _LOSS_SLACK * EXACT_LOSS:
            likelihood.evaluate(run.optimum.values)
            likelihood.tighten(EXACT_LOSS / lost)
            run.optimum = ascend(likelihood, run.optimum.values, self._precision, watch=run.watch)
        return likelihood

    def _stand_in(self) -> Series:
        """Return a series with what the verdict reads of one: the parameters, and the error of the slices."""
        longest = max((block.whole for block in self.link.blocks), key=lambda series: len(series.time))
        measurement, source = copy.copy(longest.measurement), copy.copy(longest.source)
        source._weights = None  # each block has weighed its own intervals
        measurement.parameters = self.link.unknowns
        shift = float(np.linalg.norm([series.slicing.shift for series in self._series]))
        error = float(np.linalg.norm([series.slicing.error for series in self._series]))
        slicing = replace(longest.slicing, shift=shift, error=error)
        return replace(longest, measurement=measurement, source=source, slicing=slicing)

    def start(self, show: Callable[[str], None]) -> Run:
        """Find the chains' starts."""
        precompile(self._settings["method"], self._workers.cores, show)
        show("phase I")
        self._starts = Starts(self.link, self._seed.child("starts"))
        numbers = self._starts.for_chains(self._given, self._settings["chains"])
        settle(self.link, numbers[0])
        unknowns = self.link.unknowns
        values = unknowns.inward(np.array([own if unknowns.allows(own) else numbers[0] for own in numbers]), "a start")
        return Run(values, values, show)

    def finish(self, run: Run) -> Report:
        """Find the maximum, and judge it."""
        likelihood = self._climb(run, self._starts)
        return conclude(run, likelihood, self.link.unknowns.names, self._settings, self._stand_in())
