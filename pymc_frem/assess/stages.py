"""What a model of stages says of one individual: `transition_matrix` and `sojourn`, with their intervals."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_frem._errors import ModelError, warn
from pymc_frem._rows import even_sample
from pymc_frem.assess.derived import model_behind, srn_parameters
from pymc_frem.assess.refits import load_result
from pymc_frem.assess.summary import network_of, warn_of_faults
from pymc_frem.data.stages.panel import moves_of
from pymc_frem.likelihood.stages.lone import Lone
from pymc_frem.network.covariates import courses_of
from pymc_frem.network.expression import as_number, names
from pymc_frem.network.laws.derivatives import derivative
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.results.containers import group
from pymc_frem.results.dims import draws_of
from pymc_frem.results.stored import Stored
from pymc_frem.tables.table import UNIT_ATTRIBUTE, listed

if TYPE_CHECKING:
    import pandas as pd

_STATISTICS = ["estimate", "se", "lower", "upper"]
_STEP = 1e-4  # of a standard error, for central differences
_MOST_DRAWS = 4000  # of a posterior, evenly spaced
_FIT_PROB = 0.95  # of the bounds that a fit gives a parameter at an edge


def transition_matrix(
    result: Any,
    t: float | Sequence[float],
    *,
    covariates: Mapping[str, Any] | None = None,
    t0: float | None = None,
    prob: float = 0.95,
    network: ReactionNetwork | None = None,
    model: Any = None,
) -> "pd.DataFrame":
    """Give the chance that an individual in each stage (rows) is in each stage (columns) a time `t` later.

    Parameters
    ----------
    result
        A fit, the file of one, or a result of `pm.sample`.
    t
        A length of time, or a list of them.
    covariates
        The number or the level of every covariate. They are held for the whole time, and have no default.
    t0
        The time at which the individual sets out. It is needed if the rates change in time.
    prob
        The probability of the intervals.
    network, model
        A result of `pm.sample` needs its PyMC model, by default the one in context. Its network will do instead, if the
        posterior has a scalar under the name of each parameter.

    Returns
    -------
    Four matrices above each other: `.loc["estimate"]`, `.loc["se"]`, `.loc["lower"]` and `.loc["upper"]`. A fit's
    intervals come from the delta method on the log odds. For a posterior these are its mean, standard deviation and
    central interval. The stages are the true ones, whatever may be misread. One who sets out in a stage with phases has
    just arrived there. With a list of times the rows have the further level `t`, as in `.loc["estimate", 5]`.
    """
    import pandas as pd

    is_list = isinstance(t, Iterable) and not isinstance(t, str) and np.ndim(t) > 0
    times = [as_number(one) for one in np.asarray(t, object).tolist()] if is_list else [as_number(t)]
    if not times or not all(0 <= one < np.inf for one in times):
        raise ValueError(
            f"`t` must be a length of time or a list of them, from 0 up and in the unit of the rates, not {t!r}."
        )
    question = _Question(result, network, model, covariates, t0, prob)
    columns = np.stack([question.by_stage(partial(question.lone.chances, t=one), prob) for one in times], axis=1)
    stages = list(question.stages)
    rows = pd.MultiIndex.from_product([_STATISTICS, times, stages], names=[None, "t", "from"])
    return question.table(
        columns.reshape(-1, len(stages)), rows if is_list else rows.droplevel("t"), pd.Index(stages, name="to")
    )


def sojourn(
    result: Any,
    *,
    until: float | None = None,
    covariates: Mapping[str, Any] | None = None,
    t0: float | None = None,
    prob: float = 0.95,
    network: ReactionNetwork | None = None,
    model: Any = None,
) -> "pd.DataFrame":
    """Give the mean length of one stay in each stage that can be left, as `estimate`, `se`, `lower` and `upper`.

    The arguments are those of `transition_matrix`. If the rates change in time, this is the mean time that is left to
    an individual who is in the stage at `t0`, with the laws carried on beyond the data. It is infinite if the stay may
    never end. A fit's intervals come from the delta method on the log.

    With `until`, a length of time, it gives instead the mean total time in each stage (columns) up to then, over all
    stays, for an individual who sets out in each stage (rows). The table is then laid out as `transition_matrix` is.
    """
    import pandas as pd

    if until is not None and not 0 < as_number(until) < np.inf:
        raise ValueError(f"`until` must be a length of time, above 0 and in the unit of the rates, not {until!r}.")
    question = _Question(result, network, model, covariates, t0, prob)
    if until is not None:
        spent = as_number(until) * question.by_stage(partial(question.lone.shares, t=as_number(until)), prob)
        rows = pd.MultiIndex.from_product([_STATISTICS, list(question.stages)], names=[None, "from"])
        return question.table(np.vstack(list(spent)), rows, pd.Index(list(question.stages), name="in"))
    lone = question.lone
    left = [s for s, phases in enumerate(question.stages.values()) if phases[0] in lone.moves[0]]
    with np.errstate(divide="ignore", invalid="ignore"):
        if question.stored is None:
            columns = _of_draws(1 / question.pace(question.draws), prob)
        else:
            pace, se, low, high = _of_fit(question.stored, lambda x: (question.pace(x), 1.0), prob, odds=False)
            # Where the rates change in time, a stay that may be endless at the estimate need not be so near it.
            high = np.where((high == 0) & lone.laws.timing.varies, np.nan, high)
            columns = np.array([1 / pace, se / pace**2, 1 / high, 1 / low])
    stages = [list(question.stages)[s] for s in left]
    return question.table(columns.T[left], stages, _STATISTICS).rename_axis("stage")


class _Question:
    """The checked arguments that both verbs share. A posterior has no `stored`."""

    def __init__(self, result: Any, network: Any, model: Any, covariates: Any, t0: Any, prob: Any) -> None:
        if not 0 < as_number(prob) < 1:
            raise ValueError(f"`prob` must be between 0 and 1, not {prob!r}.")
        self.result = result = load_result(result)
        self.network, self.stored = network_of(result, network, model)
        self._model = model_behind(network, model)
        moves = _moves(self.network, self.stored)
        laws = self.network._parameters
        species = self.network.species
        if reason := laws.declared.declined or (laws.timing.blurred and "The time of a step is unknown."):
            raise ModelError(
                f"{reason} The chances of one individual are not worked out for such a model. `simulate` it."
            )
        if t0 is None and laws.timing.varies:
            raise ValueError("The rates change in time, so say with `t0` when the individual sets out.")
        if not np.isfinite(start := 0.0 if t0 is None else as_number(t0)):
            raise ValueError(f"`t0` must be a finite number, on the scale of the data's times, not {t0!r}.")
        held = _held(self.network, covariates)
        self.unit = warn_of_faults(self.stored or result, "This result")
        self.lone = Lone(laws.for_one(species, moves[0]), moves, len(species), held, start)
        totals = {phase: name for name, phases in self.network._groups.phases.items() for phase in phases}
        self.stages = {
            name: [species.index(phase) for phase in self.network._groups.phases.get(name, [name])]
            for name in (totals.get(stage, stage) for stage in species)
        }

    def by_stage(self, shares: Callable[[np.ndarray], np.ndarray], prob: float) -> np.ndarray:
        """Give the four statistics (4, stages, stages) of `shares` (n, phases, phases), whose rows add up to 1."""
        first = [phases[0] for phases in self.stages.values()]
        totals = np.array([np.isin(np.arange(self.lone.stages), phases) for phases in self.stages.values()]).T
        others = 1 - np.eye(len(self.stages))

        def with_rest(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            own = shares(numbers)[:, first] @ totals
            return own, own @ others  # 1 minus a share near 1 would be mere rounding

        if self.stored is None:
            return _of_draws(with_rest(self.draws)[0], prob)
        return _of_fit(self.stored, with_rest, prob, odds=True)

    def pace(self, numbers: np.ndarray) -> np.ndarray:
        """Return one over the mean stay (n, stages) in each stage, through all its phases."""
        lone = self.lone
        leaving = lone.pace(numbers)
        if len(self.stages) == lone.stages:
            return leaving
        steps = {step for phases in self.stages.values() for step in pairwise(phases)}
        for law, source in zip(self.network._parameters.laws, lone.moves[0].tolist(), strict=True):
            if self.network._declared.time in set(names(law)) and any(source in step for step in steps):
                raise ModelError("The stay in a stage with phases is given only if its rates do not change in time.")
        # With all other moves put down to a spare stage, the pace is that of going on to the next phase.
        sources = [move[0] if tuple(move) in steps else lone.stages for move in lone.moves.T.tolist()]
        onward = replace(lone, moves=np.array([sources, lone.moves[1]]), stages=lone.stages + 1).pace(numbers)
        stays = []
        for phases in self.stages.values():
            stay = np.zeros(len(numbers))
            for phase in reversed(phases):
                stay = (1 + np.where(onward[:, phase] > 0, onward[:, phase] * stay, 0.0)) / leaving[:, phase]
            stays.append(stay)
        return 1 / np.column_stack(stays)

    @cached_property
    def draws(self) -> np.ndarray:
        """Return the posterior's draws (n, parameters) of the network's parameters."""
        posterior = group(self.result, "posterior")
        wanted = self.network.parameters
        assert posterior is not None
        if self._model is not None:
            return self._checked(list(srn_parameters(self.result, wanted, self._model).values()))
        draws = {name: draws_of(posterior, name) for name in wanted}
        if lacking := [name for name in wanted if draws[name] is None]:
            raise ValueError(
                f"The posterior has no scalar called {listed(lacking)}. Record each rate under its name with "
                "`pm.Deterministic`, or make a fixed one a constant of `network`."
            )
        return self._checked([draws[name].transpose("chain", "draw").values for name in wanted])

    def _checked(self, draws: list[np.ndarray]) -> np.ndarray:
        numbers = np.column_stack([own.ravel() for own in draws])
        self.network._parameters.check(numbers, "result")
        return numbers[even_sample(len(numbers), _MOST_DRAWS)]

    def table(self, numbers: np.ndarray, rows: Any, columns: Any) -> "pd.DataFrame":
        from pymc_frem.assess.frame import Frame

        table = Frame(numbers, rows, columns)
        table.attrs = {} if self.unit is None else {UNIT_ATTRIBUTE: self.unit}
        return table


def _moves(network: ReactionNetwork, stored: Stored | None) -> np.ndarray:
    """Return the stages that each reaction leads from and to, if an individual moves regardless of any others."""
    moves, fitting = moves_of(network._kinetics)
    species = network.species
    for j, law in enumerate(network._parameters.laws):
        stage = species[moves[0, j]]
        linear = set(names(law)) & {*species} == {stage} and stage not in names(derivative(law, stage))
        if j in network._parameters.changes or not (
            fitting[j] and (linear or (stored is not None and stored.series.individuals is not None))
        ):
            raise ModelError(
                "This needs a model of stages, in which every reaction moves one individual to another stage at a rate "
                f"of its own, as in `Well -> Ill`. {network._kinetics.lines[j]!r} does not."
            )
    return moves


def _held(network: ReactionNetwork, covariates: Any) -> np.ndarray:
    """Read one value for each covariate, as (1, covariates)."""
    declared = network._declared.covariates
    given = {} if covariates is None else covariates
    if not hasattr(given, "items") or any(np.ndim(value) for _, value in given.items()):
        raise ValueError("`covariates` must be a dict that gives each covariate one number or level.")
    if set(given := dict(given.items())) != set(declared):
        raise ModelError(
            f"`covariates` must give a value to each of the network's covariates, which are: {listed(declared)}. It "
            f"has: {listed(given)}."
        )
    return courses_of(network._declared, given or None, 0.0, 1)[0][0].covariates


def _of_draws(draws: np.ndarray, prob: float) -> np.ndarray:
    ends = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0, method="nearest")  # a draw may be infinite
    return np.array([draws.mean(axis=0), draws.std(axis=0), *ends])


def _of_fit(stored: Stored, ratio: Callable[[np.ndarray], tuple[np.ndarray, Any]], prob: float, odds: bool) -> Any:
    """Give the four statistics of the top of a `ratio` whose log is about normal: `odds`, or a number over 1.

    A parameter at an edge has no standard error. The change that its bound would make is added in quadrature.
    """
    laws = stored.network._parameters
    fit = stored.fit
    estimate, se, lower, upper = (fit[key].values[: len(laws)] for key in _STATISTICS)
    if (lacking := ~np.isfinite(estimate)).any():
        raise ValueError(f"This fit has no estimate of {stored.names[lacking.argmax()]!r}. Its warnings say why.")
    at_edge = (estimate == laws.low) | (estimate == laws.high)
    free = np.flatnonzero(np.isfinite(se) & (se > 0))
    bound = np.where(estimate == laws.low, upper, lower)
    edges = np.flatnonzero(at_edge & np.isfinite(bound))
    z = NormalDist().inv_cdf((1 + prob) / 2)
    step = _STEP * np.min([se, estimate - laws.low, laws.high - estimate], axis=0)[free]
    # The log-likelihood falls in a straight line from an edge, so a bound grows with the log of its tail.
    bound = np.clip(estimate + (bound - estimate) * np.log1p(-prob) / np.log1p(-_FIT_PROB), laws.low, laws.high)
    eye = np.eye(len(laws))
    steps = eye[free] * step[:, None]
    to_bounds = eye[edges] * (bound - estimate)[edges, None]
    top, bottom = ratio(estimate + np.vstack([np.zeros(len(laws)), steps, -steps, to_bounds]))
    with np.errstate(all="ignore"):
        logs = np.log(top) - np.log(bottom)
        best = top[0]
        up, down = logs[1 : 1 + 2 * len(free)].reshape(2, len(free), best.size)
        slopes = np.where(np.isfinite(logs[0]).ravel(), (up - down) / (2 * step[:, None]), 0.0)
        variance = np.einsum("ak,ab,bk->k", slopes, fit["covariance"].values[np.ix_(free, free)], slopes)
        spread = np.sqrt(np.maximum(variance, 0.0)).reshape(best.shape)
        if unknown := [stored.names[p] for p in range(len(laws)) if p not in (*free, *edges)]:
            warn(f"The fit gives {listed(unknown)} no error or bound, so there are no intervals here.", UserWarning)
            spread *= np.nan
        low, high = (1 / (odds + np.exp(-logs[0] - sign * z * spread)) for sign in (-1, 1))
    change = top[1 + 2 * len(free) :] - best
    below = np.sqrt((low - best) ** 2 + (np.minimum(change, 0.0) ** 2).sum(axis=0))
    above = np.sqrt((high - best) ** 2 + (np.maximum(change, 0.0) ** 2).sum(axis=0))
    se = spread * best * (bottom[0] if odds else 1.0)
    return np.array([best, se, np.maximum(best - below, 0.0), np.minimum(best + above, 1.0 if odds else np.inf)])
