"""Make the surrogates of a model's SRNs, so that they cover its posterior wherever the priors put that.

Each round moves a cloud of points to the posterior under the surrogates so far, and refines those over it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import graph_inputs

from pymc_frem._errors import DataError
from pymc_frem._interrupts import off_main_thread
from pymc_frem._workers import Workers
from pymc_frem.bayes.callers import asking_model, only_preparing
from pymc_frem.bayes.design import Design
from pymc_frem.bayes.graphs import UNCOMPILED, connected, design_of, logp_of, parents, rates_of, unravel
from pymc_frem.bayes.identity import identity_of
from pymc_frem.bayes.laplace import Expansion, approximate, mode_of
from pymc_frem.bayes.likelihoods.cloud import SIZE, normal_cloud, settled
from pymc_frem.bayes.likelihoods.survey import Survey
from pymc_frem.bayes.ops import SRNVariable
from pymc_frem.bayes.predictive.forecast import ForecastVariable
from pymc_frem.estimation.optima import CLOSE
from pymc_frem.likelihood.surrogate.refinement import ROUNDS

_MOST_DIMENSIONS = 60  # of a posterior that a cloud can follow; in a larger one each path is covered by itself
_MODE_STEPS = 4  # of Newton's method towards a mode
_SETTLED = 1.0  # in the log density: the surprise
_HOPELESS = 25.0  # and the fall, at which those steps end


def _srns(model: Any) -> dict[Design, Any]:
    return {rv.owner.op.design: rv for rv in model.observed_RVs if isinstance(rv.owner.op, SRNVariable)}


def _design_in(srn: Any, model: Any) -> Design:
    try:
        return design_of(srn, model)
    except DataError:  # the log-probability itself then refuses those data, or is -inf
        return srn.owner.op.design


def _linked(model: Any, srn: Any) -> list[Any]:
    """List the variables and potentials that bear on an SRN's rates, directly or through others."""
    every = list(dict.fromkeys([*model.basic_RVs, *model.potentials]))
    every = [term for term in every if not isinstance(getattr(term.owner, "op", None), ForecastVariable)]
    uses = {term: {term, *parents(term.owner.inputs if term in model.basic_RVs else [term], model)} for term in every}
    linked = connected(uses[srn], uses.values())
    return [term for term in every if term in linked]


class _Mode(NamedTuple):
    height: float  # of the log density, by the engine
    x: np.ndarray
    expansion: Expansion  # of one SRN's likelihood there


class _Posterior:
    """The part of a model that is `linked` to some SRNs, as a function of many points at once. Nothing is compiled."""

    def __init__(self, model: Any, linked: Sequence[Any], surveys: dict[Any, Survey], point: dict[str, Any]) -> None:
        self._surveys = list(surveys.values())
        free = [rv for rv in linked if rv in model.free_RVs]
        rates = [rates_of(srn) for srn in surveys]
        starts = {model.rvs_to_values[rv].name: point[model.rvs_to_values[rv].name] for rv in free}
        direct = parents(rates, model)
        self.start = np.concatenate([start.ravel() for start in starts.values()])
        self.direct = np.repeat([rv in direct for rv in free], [start.size for start in starts.values()])
        rest = logp_of([term for term in linked if term not in surveys], model)
        rest = rewrite_graph(rest, include=(), custom_rewrite=in2out(local_check_parameter_to_ninf_switch), clone=True)
        outputs = [rest, *model.replace_rvs_by_values(rates)]
        x = pt.matrix(dtype="float64")
        parts = dict(zip(starts, unravel(x, [start.shape for start in starts.values()]), strict=True))
        inputs = [old for old in graph_inputs(outputs) if old.name in parts and not hasattr(old, "data")]
        batched = {old: parts[old.name].astype(old.dtype) for old in inputs}
        self._function = pytensor.function([x], vectorize_graph(outputs, batched), UNCOMPILED, on_unused_input="ignore")

    def _at(self, x: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        with np.errstate(all="ignore"):
            rest, *rates = self._function(x)
        return rest, [np.broadcast_to(matrix, (len(x), *matrix.shape[-2:])) for matrix in rates]

    def logs(self, x: np.ndarray) -> list[np.ndarray]:
        """Return each SRN's log values (n, rows, parameters) at the points."""
        return [survey.logs(matrix) for survey, matrix in zip(self._surveys, self._at(x)[1], strict=True)]

    def density(self, x: np.ndarray, instead: dict[Survey, Expansion] | None = None) -> np.ndarray:
        """Return the log density, in which some surveys' likelihoods may be replaced by expansions."""
        total, rates = self._at(x)
        for survey, matrix in zip(self._surveys, rates, strict=True):
            total = total + (instead or {}).get(survey, survey).total(survey.logs(matrix)).sum(axis=1)
        return total

    def clouds(self) -> Iterator[list[np.ndarray]]:
        """Yield each survey's next cloud, for as long as any point has a density."""
        generator = self._surveys[0].generator
        self.start, covariance = approximate(self.density, self.start, self.direct)
        cloud = normal_cloud(self.start[None], covariance[None], SIZE, generator)
        while np.isfinite(self.density(cloud[:, 0])).any():
            cloud = settled(lambda x: self.density(x[:, 0])[:, None], cloud, generator)
            yield self.logs(cloud[:, 0])

    def _climb(self, survey: Survey, expansion: Expansion, least: float) -> _Mode | None:
        """Take Newton's steps on the engine itself, with the priors, unless the height stays far below `least`."""
        assert survey.refinement is not None
        x = self.start
        modes = []
        for _ in range(_MODE_STEPS):
            density = partial(self.density, instead={survey: expansion})
            x = mode_of(density, x, self.direct)
            logs = self.logs(x[None])[self._surveys.index(survey)][0]
            expected = density(x[None])[0]
            if not expected > least - _HOPELESS or (there := survey.refinement.ask(logs)) is None:
                break
            level = there.totals[0, :, 0].sum()
            height = expected - expansion.total(logs).sum() + level
            expansion = replace(expansion, level=level, top=logs, slope=there.totals[0, :, 1:], edge=0 * expansion.edge)
            modes.append(_Mode(height, x, expansion))
            if abs(height - expected) < _SETTLED and len(modes) > 1:
                break
        return max(modes, key=lambda mode: mode.height, default=None)

    def explore(self, survey: Survey) -> list[_Mode]:
        """Climb from the survey's own top and from its rivals, and begin the survey at the highest mode."""
        rivals = survey.rivals()
        modes: list[_Mode] = []
        for expansion in [survey.expansion, *rivals] if rivals else []:
            if mode := self._climb(survey, expansion, max((mode.height for mode in modes), default=-np.inf)):
                modes.append(mode)
        if modes and (best := max(modes, key=lambda mode: mode.height)).height > modes[0].height + CLOSE:
            survey.expansion = best.expansion
            self.start = best.x
        return modes

    def left_out(self, survey: Survey, modes: Sequence[_Mode]) -> np.ndarray | None:
        """Return the logs at a point outside the surrogate where the posterior is nearly as high as at its top."""
        if not modes or survey.refinement is None or (surrogate := survey.refinement.checked) is None:
            return None
        top = self.density(mode_of(self.density, self.start, self.direct)[None])[0]
        for mode in modes:
            # The other SRNs are better known by now than when the mode was found.
            height = self.density(mode.x[None], {survey: mode.expansion})[0]
            if height > top - CLOSE and surrogate.beyond(mode.expansion.top).any():
                return mode.expansion.top
        return None


def _posterior(model: Any, linked: Sequence[Any], surveys: dict[Any, Survey]) -> _Posterior | None:
    """Return the posterior, if a cloud can follow it."""
    free = [] if model is None else [rv for rv in linked if rv in model.free_RVs]
    if not free or not all(rv.dtype.startswith("float") for rv in free):
        return None
    point = model.initial_point(random_seed=0)
    size = sum(point[model.rvs_to_values[rv].name].size for rv in free)
    return _Posterior(model, linked, surveys, point) if size <= _MOST_DIMENSIONS else None


def _refine(surveys: list[Survey], posterior: _Posterior | None) -> None:
    """Do the rounds over the posterior's clouds, or else over each survey's own, and look for modes beyond them."""
    modes = {survey: posterior.explore(survey) for survey in surveys if posterior}
    from_earlier = all(survey.design.options.earlier is not None for survey in surveys)
    clouds: Iterator[list[np.ndarray]] = iter(()) if posterior is None or from_earlier else posterior.clouds()
    for _ in range(ROUNDS):
        for survey, cloud in zip(surveys, next(clouds, []) or [each.own_cloud() for each in surveys], strict=True):
            survey.advance(cloud)
        if all(survey.refinement is None or survey.refinement.done for survey in surveys):
            break
    for survey, tops in modes.items():
        survey.rival = None if posterior is None else posterior.left_out(survey, tops)


def cover(made: Design) -> Design:
    """Return the design for an SRN's data in the model that it is now part of, with any surrogate that it wants."""
    models = asking_model(), pm.Model.get_context(error_if_none=False), made.model
    roots = (candidate.root for candidate in models if candidate is not None)
    model = next((root for root in roots if made in _srns(root)), None)
    if model is not None:
        made.latest = _design_in(_srns(model)[made], model)
    design = made.latest
    if design.likelihood == "exact" or only_preparing(design):
        return design
    linked = [] if model is None else _linked(model, _srns(model)[made])
    identity = identity_of(linked, model)
    if design.covered is not None and (model is None or design.covered == identity):
        return design
    srns: dict[Design, Any] = {design: None}
    if model is not None:
        srns = {_design_in(rv, model): rv for rv in _srns(model).values() if rv in linked}
    with Workers() as workers:
        surveys = {rv: survey for each, rv in srns.items() if (survey := off_main_thread(Survey.of, each, workers))}
        if any(survey.refinement for survey in surveys.values()):
            terms = [term for term in linked if term in surveys or term not in srns.values()]
            off_main_thread(_refine, list(surveys.values()), _posterior(model, terms, surveys))
    for each, rv in srns.items():
        each.covered = identity
        each.surrogate = None
        if rv in surveys:
            surveys[rv].conclude()
    return design
