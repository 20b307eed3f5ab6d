"""The fit of a general model as it is read back from its result, together with that model."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from pymc_frem._errors import InvalidLaw, ModelError
from pymc_frem._interrupts import off_main_thread
from pymc_frem._workers import Seed
from pymc_frem.bayes.maximum.chained import ModelLink
from pymc_frem.bayes.maximum.roles import settle
from pymc_frem.bayes.maximum.variables import Variables
from pymc_frem.data.simulated import replicate
from pymc_frem.estimation.target import Target
from pymc_frem.likelihood.engine import OUT_OF_REACH, Order
from pymc_frem.likelihood.recipe import Recipe
from pymc_frem.network.laws.parameters import Parameters
from pymc_frem.results.stored import Estimates, Part, within
from pymc_frem.tables.table import listed

_CHECK_ERROR = 0.25  # of the log-likelihood by which a model is recognised, if that is simulated
_CHECK_SLACK = 0.05  # by which two computations of one log-likelihood may differ beyond their errors
_AT_EDGE = 1e-6  # of the way from an edge to its bound, where the rates are as good as at the edge, yet valid
_ANOTHER = "This is not the model that was fitted, or it has changed since, as by `pm.set_data`."


@dataclass(frozen=True)
class StoredModel(Estimates):
    """A result does not hold a model, so it is checked that this `model` gives the fit's log-likelihood."""

    model: Any

    @classmethod
    def of(cls, fit: xr.Dataset, model: Any) -> "StoredModel":
        stored = cls(fit, model)
        _ = stored.target
        return stored

    @cached_property
    def _link(self) -> ModelLink:
        variables = Variables(self.model)
        if lacking := [name for name in self.names if name not in variables.labels]:
            raise ModelError(f"{_ANOTHER} Its likelihood has no {listed(lacking)}.")
        numbers = variables.estimates_in(self.fit)
        given = np.array([numbers.get(label, np.nan) for label in variables.labels])
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # the fit has said it
            link = ModelLink(variables, given)
        if link.unknowns.names != self.names:
            raise ModelError(f"{_ANOTHER} Its unknowns are {listed(link.unknowns.names)}.")
        if np.isfinite(given[link.used]).all():
            settle(link, given[link.used])
        return link

    @property
    def unknowns(self) -> Parameters:
        return self._link.unknowns

    @cached_property
    def target(self) -> Target:
        _ = self.values  # which refuses a fit that has none
        try:
            target = self._sliced(self._link.target())
            engine = target.engine(Recipe(self.method, _CHECK_ERROR, fitting=False), Seed(0))
            here = off_main_thread(engine.sharpen, self._at_estimate, _CHECK_ERROR, Order.VALUE)
        except OUT_OF_REACH as problem:
            raise ModelError(f"{_ANOTHER} It has no likelihood at the estimate: {problem}") from None
        loglik = self.fit["loglik"].item()
        error = self.fit["loglik_mcse"].item()
        if not abs(here.value + here.bias - loglik) <= _CHECK_SLACK + 5 * np.hypot(here.error(True), error):
            raise ModelError(f"{_ANOTHER} Its log-likelihood at the estimate is {here.value:.2f}, not {loglik:.2f}.")
        return target

    @property
    def _at_estimate(self) -> np.ndarray:
        return self.unknowns.inward(within(self.fit, self.unknowns.low, self.unknowns.high, _AT_EDGE), "estimate")

    @cached_property
    def parts(self) -> list[Part]:
        link = self._link
        values = self._at_estimate
        jacobian = link.jacobian(np.log(values))
        sizes = [len(design.series.ends) for design in link.designs]
        first_interval = dict(zip((srn.name for srn in link.srns), np.cumsum([0, *sizes]), strict=False))
        at_blocks = self.target.link.to_blocks(values)
        return [
            Part(
                srn=block.srn,
                network=block.network,
                series=series,
                values=at.values,
                jacobian=jacobian[block.outputs],
                intervals=first_interval[block.srn] + np.searchsorted(block.whole.ends, block.rows[series.ends]),
                all_paths=len(block.whole.labels),
                number=k,
            )
            for k, (block, series, at) in enumerate(zip(link.blocks, self.target.blocks, at_blocks, strict=True))
        ]

    def points(self, count: int, seed: Seed) -> list[np.ndarray]:
        link = self._link
        outputs = np.full((count, link.size), np.nan)
        for row, values in zip(outputs, self._around(count, seed), strict=True):
            with suppress(InvalidLaw):
                row[:] = link.outputs(np.log(np.where(values > 0, values, self._at_estimate))[None])[0, : link.size]
        return [np.exp(outputs[:, block.outputs]) for block in link.blocks]

    def replicates(self, count: int, seed: Seed) -> Callable[[int], Target]:
        links = self._link.with_new_terms(self.unknowns.outward(self._at_estimate), count, seed.child("terms"))
        parts = [replace(part, series=part.series.unweighted()) for part in self.parts]

        def draw(number: int) -> Target:
            blocks = [
                replicate(part.series, part.values, seed.child(number, "data", k)) for k, part in enumerate(parts)
            ]
            return replace(self.target, link=links[number].with_data(blocks), blocks=tuple(blocks))

        return draw
