"""Make the surrogates of a model's SRNs, so that they cover its posterior wherever the priors put that.

Each round moves a cloud of points to the posterior under the surrogates so far, and refines those over it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.type import TensorType

from pymc_frem._checkpoint import fingerprint
from pymc_frem._workers import Workers
from pymc_frem.bayes.backends.callers import asking_model, only_preparing
from pymc_frem.bayes.design import Design
from pymc_frem.bayes.graphs import UNCOMPILED, logp_of, parents, rates_of
from pymc_frem.bayes.laplace import Expansion, approximate, mode_of
from pymc_frem.bayes.likelihoods.cloud import SIZE, normal_cloud, settled
from pymc_frem.bayes.likelihoods.survey import Survey
from pymc_frem.bayes.ops import SRNVariable
from pymc_frem.bayes.predictive.forecast import ForecastVariable
from pymc_frem.estimation.optima import CLOSE
from pymc_frem.likelihood.surrogate.refinement import ROUNDS

_MOST_DIMENSIONS = 60  # of a posterior that a cloud can follow; in a larger one each path is covered by itself
_RIVAL_STEPS, _HOPELESS = 4, 25.0  # towards another mode, and the fall in the log density at which they are given up


def _srns(model: Any) -> dict[Design, Any]:
    return {rv.owner.op.design: rv for rv in model.observed_RVs if isinstance(rv.owner.op, SRNVariable)}


def _linked(model: Any, srn: Any) -> list[Any]:
    """List the variables and potentials that bear on an SRN's rates, directly or through others."""
    every = list(dict.fromkeys([*model.basic_RVs, *model.potentials]))
    every = [term for term in every if not isinstance(getattr(term.owner, "op", None), ForecastVariable)]
    uses = {term: {term, *parents(term.owner.inputs if term in model.basic_RVs else [term], model)} for term in every}
    linked = uses[srn]
    for _ in every:
        if (more := linked.union(*(own for own in uses.values() if own & linked))) == linked:
            break
        linked = more
    return [term for term in every if term in linked]


def _identity(terms: Sequence[Any]) -> str:
    """What a posterior depends on that may change after its SRN is made: the variables, and their shared data."""
    shared = [x for x in graph_inputs(terms) if isinstance(x, SharedVariable) and isinstance(x.type, TensorType)]
    values = sorted(fingerprint([np.asarray(x.get_value(), float)]) for x in shared)
    return fingerprint([sorted(str(term.name) for term in terms), values])


class _Posterior:
    """The part of a model that is `linked` to some SRNs, as a function of many points at once. Nothing is compiled."""

    def __init__(self, model: Any, linked: Sequence[Any], surveys: dict[Any, Survey], point: dict[str, Any]) -> None:
        self._surveys, free = list(surveys.values()), [rv for rv in linked if rv in model.free_RVs]
        rates, values = [rates_of(srn) for srn in surveys], [model.rvs_to_values[rv] for rv in free]
        shapes, direct = [point[value.name].shape for value in values], parents(rates, model)
        self.start = np.concatenate([point[value.name].ravel() for value in values])
        self.direct = np.concatenate(
            [np.full(shape, rv in direct).ravel() for rv, shape in zip(free, shapes, strict=True)]
        )
        rest = logp_of([term for term in linked if term not in surveys], model)
        rest = rewrite_graph(rest, include=(), custom_rewrite=in2out(local_check_parameter_to_ninf_switch), clone=True)
        outputs, x = [rest, *model.replace_rvs_by_values(rates)], pt.matrix(dtype="float64")
        ends, named = (
            np.cumsum([0, *(int(np.prod(shape)) for shape in shapes)]),
            {v.name: k for k, v in enumerate(values)},
        )
        batched = {
            old: x[:, ends[k] : ends[k + 1]].reshape((x.shape[0], *shapes[k])).astype(old.dtype)
            for old in graph_inputs(outputs)
            if old.owner is None and not hasattr(old, "data") and (k := named.get(old.name)) is not None
        }
        self._function = pytensor.function([x], vectorize_graph(outputs, batched), UNCOMPILED, on_unused_input="ignore")

    def _at(self, x: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        with np.errstate(all="ignore"):
            rest, *rates = self._function(x)
        return rest, [np.broadcast_to(own, (len(x), *own.shape[-2:])) for own in rates]

    def logs(self, x: np.ndarray) -> list[np.ndarray]:
        """Return each SRN's log values (n, rows, parameters) at the points."""
        return [survey.logs(own) for survey, own in zip(self._surveys, self._at(x)[1], strict=True)]

    def density(self, x: np.ndarray, instead: dict[Survey, Expansion] | None = None) -> np.ndarray:
        """Return the log density, in which some surveys' likelihoods may be replaced by expansions."""
        total, rates = self._at(x)
        for own, matrix in zip(self._surveys, rates, strict=True):
            total = total + (instead or {}).get(own, own).total(own.logs(matrix)).sum(axis=1)
        return total

    def clouds(self) -> Iterator[list[np.ndarray]]:
        """Yield each survey's next cloud, for as long as any point has a density."""
        generator = self._surveys[0].generator
        self.start, covariance = approximate(self.density, self.start, self.direct)
        cloud = normal_cloud(self.start[None], covariance[None], SIZE, generator)
        while np.isfinite(self.density(cloud[:, 0])).any():
            cloud = settled(lambda x: self.density(x[:, 0])[:, None], cloud, generator)
            yield self.logs(cloud[:, 0])

    def other_mode(self, survey: Survey, rivals: Sequence[Expansion]) -> np.ndarray | None:
        """Climb from each rival by Newton's steps on the engine itself, with the priors.

        Return the logs at a point outside the surrogate where the posterior is nearly as high as at its top, or None.
        """
        own = survey.refinement
        if not rivals or own is None or own.checked is None:
            return None
        home = mode_of(self.density, self.start, self.direct)
        height, place = self.density(home[None])[0], self._surveys.index(survey)
        level = survey.total(self.logs(home[None])[place]).sum()
        for rival in rivals:
            x = home
            for _ in range(_RIVAL_STEPS):
                density = partial(self.density, instead={survey: rival})
                x = mode_of(density, x, self.direct)
                logs = self.logs(x[None])[place][0]
                rest = density(x[None])[0] - rival.total(logs).sum()
                # No call is needed where the priors rule a point out even if its likelihood is that at home.
                hopeless = not rest + level > height - _HOPELESS
                if hopeless or not own.checked.beyond(logs).any() or (there := own.ask(logs)) is None:
                    break
                fall = height - rest - there.totals[0, :, 0].sum() + 2 * np.sqrt(there.variance.sum())
                if fall < CLOSE:
                    return logs
                if fall > _HOPELESS:
                    break
                rival = replace(rival, top=logs, slope=there.totals[0, :, 1:])
        return None


def _posterior(model: Any, linked: Sequence[Any], surveys: dict[Any, Survey]) -> _Posterior | None:
    """Return the posterior, if a cloud can follow it."""
    free = [] if model is None else [rv for rv in linked if rv in model.free_RVs]
    if not free or not all(rv.dtype.startswith("float") for rv in free):
        return None
    point = model.initial_point(random_seed=0)
    size = sum(point[model.rvs_to_values[rv].name].size for rv in free)
    return _Posterior(model, linked, surveys, point) if size <= _MOST_DIMENSIONS else None


def _refine(surveys: Sequence[Survey], posterior: _Posterior | None) -> None:
    """Do the rounds over the posterior's clouds, or else over each survey's own."""
    clouds = iter(()) if posterior is None or all(own.earlier for own in surveys) else posterior.clouds()
    for _ in range(ROUNDS):
        for survey, cloud in zip(surveys, next(clouds, None) or [own.own_cloud() for own in surveys], strict=True):
            survey.advance(cloud)
        if all(survey.done for survey in surveys):
            return


def cover(design: Design) -> None:
    """See to it that a design which wants a surrogate has been surveyed for the model that it is now part of."""
    if design.likelihood == "exact" or only_preparing(design):
        return
    models = asking_model(), pm.Model.get_context(error_if_none=False), design.model
    model = next((own.root for own in models if own is not None and design in _srns(own.root)), None)
    linked = [] if model is None else _linked(model, _srns(model)[design])
    if design.covered is not None and (model is None or design.covered == _identity(linked)):
        return
    srns = {own: rv for own, rv in ({design: None} if model is None else _srns(model)).items() if rv in (None, *linked)}
    with Workers() as workers:
        surveys = {rv: survey for own, rv in srns.items() if (survey := own.survey(workers)) is not None}
        if len(surveys) == len(srns) or any(survey.wanted for survey in surveys.values()):
            posterior = _posterior(
                model, [term for term in linked if term in surveys or term not in srns.values()], surveys
            )
            _refine(list(surveys.values()), posterior)
            for own, rv in srns.items():
                if posterior is not None and rv in surveys:
                    surveys[rv].rival = posterior.other_mode(surveys[rv], own.rivals())
    for own, rv in srns.items():
        own.adopt(surveys.get(rv), _identity(linked))
