"""A model that is more than one network with a variable for each rate, as the subject of a fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_frem._checkpoint import fingerprint
from pymc_frem._workers import Seed
from pymc_frem.bayes.maximum.chained import ModelLink
from pymc_frem.bayes.maximum.link import Link
from pymc_frem.bayes.maximum.result import general_groups
from pymc_frem.bayes.maximum.roles import refuse_large_hierarchy, settle
from pymc_frem.bayes.maximum.starts import Solver, read_initvals
from pymc_frem.bayes.maximum.supports import ruled_out
from pymc_frem.bayes.maximum.variables import Variables
from pymc_frem.estimation.settings import Settings
from pymc_frem.estimation.target import Target
from pymc_frem.likelihood.budget import budget_for
from pymc_frem.pipeline import data_digest
from pymc_frem.results.build import Finished, Groups


def target_of(link: Link) -> Target:
    """Make the target of a link's blocks. Those of one SRN share the budget that it would have alone."""
    wholes = {block.srn: block.whole for block in link.blocks}
    per_interval = {name: budget_for(whole) / len(whole.ends) for name, whole in wholes.items()}
    budgets = [len(block.series.ends) * per_interval[block.srn] for block in link.blocks]
    return Target(ModelLink(link), tuple(block.series for block in link.blocks), tuple(budgets))


@dataclass
class ModelStarts:
    """The numbers `given` (1 or chains, unknowns) are the user's, with NaN for the others. See `search.Starts`."""

    target: Target
    link: Link
    solver: Solver
    given: np.ndarray
    chains: int

    def seeds(self) -> np.ndarray:
        numbers = self.solver.for_chains(self.given, self.chains)
        settle(self.link, numbers[0])
        unknowns = self.link.unknowns
        return unknowns.inward(np.array([row if unknowns.allows(row) else numbers[0] for row in numbers]), "a start")

    def phase_one(self, seeds: np.ndarray) -> np.ndarray:
        return seeds  # they were solved for from rough fits

    def safer(self, starts: np.ndarray) -> None:
        return None

    def rivals(self, values: np.ndarray) -> list[np.ndarray]:
        unknowns = self.link.unknowns
        points = self.solver.rivals(unknowns.outward(values))
        return [unknowns.inward(point, "a start") for point in points if unknowns.allows(point)]


class GeneralModel:
    """The `terms` are the observed variables that are no SRN, but share `variables` with them. See `Subject`."""

    def __init__(self, model: Any, variables: Variables, terms: list[Any], initvals: Any, settings: Settings) -> None:
        if settings.published:
            raise ValueError(
                "The published EM and its phase I need one SRN whose rates are each a variable or a number. The "
                "default `method` and `phase_one` take this model."
            )
        given = read_initvals(initvals, variables, settings.chains)
        self._model = model
        self._link = Link(model, variables, terms, given[0])
        self._given = given[:, self._link.used]
        refuse_large_hierarchy(self._link)
        self.initvals = dict(zip(variables.labels, given.T, strict=True))
        self.names = self._link.unknowns.names
        self.target = target_of(self._link)

    def starts(self, settings: Settings, seed: Seed) -> ModelStarts:
        solver = Solver(self._link, seed.child("starts"))
        return ModelStarts(self.target, self._link, solver, self._given, settings.chains)

    def identity(self) -> dict[str, str]:
        networks = [(design.network.text, design.network.combinatorial) for design in self._link.designs]
        return {
            "network": fingerprint([networks, self.names, self._link.constants]),
            "data": fingerprint(map(data_digest, self.target.blocks)),
        }

    def pack(self, fit: Finished) -> Groups:
        link = self._link
        estimate = link.entries(fit.report.inside(link.unknowns))
        fit.run.notes += ruled_out(self._model, link.variables.free, link.variables.shapes, estimate)
        return general_groups(self._model, link, fit)
