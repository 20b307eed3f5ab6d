"""What a planned experiment would give, and how to share its paths out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_frem._errors import ModelError, optional_limit, positive_number, warn, whole_number
from pymc_frem._interrupts import Deadline, OutOfTime, off_main_thread
from pymc_frem._workers import RandomSeed, Seed, Workers
from pymc_frem.data.series import Series, StageSeries
from pymc_frem.data.stages.visits import planned
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.results.like import design_at
from pymc_frem.results.stored import chosen
from pymc_frem.studies.allocation import best_allocation
from pymc_frem.studies.information import Outcomes, draw_outcomes, earliest_of_its_kind
from pymc_frem.tables.table import listed

if TYPE_CHECKING:
    import pandas as pd

_FIRST_PATHS = 100  # and ten more for each parameter
_MOST_ROWS = 200_000  # of simulated data in one round
_MOST_ENTRIES = 2e7  # of their squared scores
_MOST_GROWTH = 50.0
_ROUNDS = 5
_LISTED_TOLERANCE, _LISTED_PATHS = 1e-3, 20_000  # where more paths cost little
_WEAK = 0.5  # the standard error of a log, from which a fit's spread need not follow the information


@dataclass(frozen=True, eq=False)
class _Plan:
    """A design, with its paths sorted into kinds."""

    series: Series
    values: np.ndarray
    first: np.ndarray  # (kinds,) the earliest path of each
    paths: np.ndarray  # (kinds,) how many there are, with their weights

    @classmethod
    def of(cls, network: ReactionNetwork, rates: Mapping[str, float] | None, like: Any, seed: Seed) -> "_Plan":
        series, values = design_at(network, rates, like)
        parameters = series.parameters
        parameters.refuse_engines()
        if not len(parameters):
            raise ModelError("The network has no parameter to estimate. Give a rate a name, as in `X -> 0 @ k`.")
        numbers = parameters.outward(values)
        if (at_edge := (numbers <= parameters.low) | (numbers >= parameters.high)).any():
            names = listed(np.array(parameters.names)[at_edge])
            raise ModelError(f"At the edge of its range, {names} would have no standard error. Make it a constant.")
        if isinstance(series, StageSeries):
            series = planned(series, seed.child("visits").generator())
        first, kind = np.unique(earliest_of_its_kind(series), return_inverse=True)
        return cls(series, values, first, np.bincount(kind, series.weight[series.heads]))

    def outcomes(
        self, paths: np.ndarray, tolerance: float, max_seconds: float | None, cores: int | None, seed: Seed
    ) -> Outcomes:
        """Simulate ever more, until the errors with so many `paths` of each kind are known to the `tolerance`."""
        tolerance = positive_number("tolerance", tolerance)
        deadline = Deadline(optional_limit("max_seconds", max_seconds))
        kinds = self.series.take(self.first)
        share = paths / paths.sum()
        rows = min(_MOST_ROWS, _MOST_ENTRIES / len(self.values) ** 2)
        most = rows / (share @ np.bincount(kinds.path))
        count = _FIRST_PATHS + 10.0 * len(self.values)
        with Workers(cores) as workers:
            for number in range(_ROUNDS):
                task = kinds, self.values, np.maximum(count * share, 2).astype(int), seed.child(number), workers
                try:
                    found = deadline.call(draw_outcomes, *task) if number else off_main_thread(draw_outcomes, *task)
                except OutOfTime:
                    break
                errors = found.errors(paths)
                goal = min(tolerance, _LISTED_TOLERANCE) if found.is_listed else tolerance
                growth = 1.3 * (errors.noise.max() / goal) ** 2
                # A few paths may lack a rare event, and so neither show its information nor that they lack it.
                least = _LISTED_PATHS if found.is_listed else _FIRST_PATHS * (2 if np.isfinite(errors.se).all() else 20)
                if (number and growth <= 1.3 and count >= least) or count >= most:
                    break
                count = min(count * np.clip(max(growth, 1.01 * least / count), 2.0, _MOST_GROWTH), most)
        if (noise := errors.noise.max()) > 2 * tolerance:
            known = f"known only to {noise:.0%}" if noise < 1 else "unknown, as some events are too rare to be drawn"
            warn(f"The simulation ended with the standard errors {known}.")
        return found

    def table(self, found: Outcomes, paths: np.ndarray) -> "pd.DataFrame":
        """Tabulate the errors with so many `paths` of each kind, and warn of those that are not to be relied on."""
        from pymc_frem.assess.frame import Frame

        parameters = self.series.parameters
        names = np.array(parameters.names)
        errors = found.errors(paths)
        if (is_open := np.isinf(errors.se)).any():
            warn(
                f"This design cannot determine {listed(names[is_open])}, and copies of the same paths would not help. "
                "Measure at more times or measure more species, or make a parameter a constant.",
                UserWarning,
            )
        if (is_weak := ~is_open & ~parameters.is_real & (errors.se > _WEAK)).any():
            warn(
                f"This design would barely determine {listed(names[is_weak])}. A standard error says little there, and "
                "`study` shows how the estimates would spread.",
                UserWarning,
            )
        se = errors.se * parameters.slope(self.values)
        columns = {
            "value": parameters.outward(self.values),
            "se": se,
            "mcse": np.where(is_open, np.nan, se) * errors.noise,
        }
        return Frame(columns, index=list(parameters.names)).rename_axis("parameter")


def precision(
    network: ReactionNetwork,
    rates: Mapping[str, float] | None,
    *,
    like: Any,
    tolerance: float = 0.02,
    max_seconds: float | None = None,
    cores: int | None = None,
    random_seed: RandomSeed = 0,
) -> "pd.DataFrame":
    """Give the standard errors that a planned design would have, from its expected information at the `rates`.

    Parameters
    ----------
    network, rates, like
        As in `ReactionNetwork.simulate`. Only the starts of `like` matter, and which of its cells are filled.
    tolerance
        The Monte Carlo error allowed, as a share of each standard error. Where the outcomes of a path can be listed, as
        for snapshots, the error is far smaller.
    max_seconds
        A limit on the time, after which what was reached is returned.
    cores, random_seed
        As in `fit_frem`.

    Returns
    -------
    A row for each parameter: its `value`, its `se`, and the error `mcse` of that. One that the design cannot determine
    has an infinite `se`, with a warning.
    """
    seed = Seed.from_user(random_seed)
    plan = _Plan.of(network, rates, like, seed)
    return plan.table(plan.outcomes(plan.paths, tolerance, max_seconds, cores, seed), plan.paths)


def allocate(
    network: ReactionNetwork,
    rates: Mapping[str, float] | None,
    *,
    like: Any,
    total: int,
    var_names: Sequence[str] | None = None,
    tolerance: float = 0.02,
    max_seconds: float | None = None,
    cores: int | None = None,
    random_seed: RandomSeed = 0,
) -> "pd.DataFrame":
    """Share a `total` of paths out among the candidates in `like`, so that the standard errors are smallest.

    Each path of `like` is a candidate, such as a cell that is counted at some time. Its weight plays no part, and of
    candidates that are alike the first gets all. What is made smallest is the geometric mean of the standard errors of
    `var_names`, by default of all parameters, which does not depend on their units. The others are estimated too.

    The best design often has few kinds of path, and so cannot show that the model or the `rates` are wrong. The
    remaining options are those of `precision`.

    Returns
    -------
    A row for each candidate, with its number of `paths`. `attrs["se"]` and `attrs["mcse"]` are those of `precision`
    for that design, by parameter.
    """
    from pymc_frem.assess.frame import Frame

    total = whole_number("total", total)
    seed = Seed.from_user(random_seed)
    plan = _Plan.of(network, rates, like, seed)
    names = plan.series.parameters.names
    wanted = chosen(names, var_names, "parameters")
    evenly = np.ones(len(plan.first))
    found = plan.outcomes(evenly, tolerance, max_seconds, cores, seed)
    se = found.errors(evenly).se
    if lacking := [names[p] for p in wanted if np.isinf(se[p])]:
        raise ModelError(
            f"No mixture of these paths can determine {listed(lacking)}. Offer other times or measurements, or leave "
            "it out of `var_names`."
        )
    paths = best_allocation(found.information, wanted, total)
    by_path = np.bincount(plan.first, paths, len(plan.series.labels)).astype(int)
    table = Frame({"paths": by_path}, index=plan.series.labels).rename_axis("path")
    table.attrs = plan.table(found, paths)[["se", "mcse"]].to_dict()
    return table
