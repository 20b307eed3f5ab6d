"""What holds after a path's last row: the covariates that the data foresee, or others, and the model's numbers."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_frem._errors import DataError, ModelError
from pymc_frem.data.covariate_table import CovariateTable
from pymc_frem.data.distributions import label_text
from pymc_frem.data.names import ties_of
from pymc_frem.data.series import Series
from pymc_frem.network.expression import NAME, Expression, as_number, evaluate, names
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.network.quantities import read_quantities
from pymc_frem.network.simulation import Course
from pymc_frem.network.spreading import spread, spread_covariates
from pymc_frem.tables.table import listed


def _constants_in_use(network: ReactionNetwork) -> list[str]:
    words = {word for line in (*network._kinetics.lines, *network._declared.lines()) for word in re.findall(NAME, line)}
    words |= {name for expression in network._named.values() for name in names(expression)}
    return [name for name in network._constants if name in words]


def read_covariates(network: ReactionNetwork, series: Series, given: Any, labels: np.ndarray) -> CovariateTable:
    """Read the covariates of a scenario. The `labels` are those of all the data's paths."""
    declared = network._declared
    if not declared.covariates:
        raise ModelError("`covariates` is given, but the network declares none. For other numbers, use `constants`.")
    given = spread_covariates(network._groups, given, declared.covariates)
    table = CovariateTable.read(given, series.source._time_column or "time", None, series.source._clock)
    used = table.columns(declared).values()
    if others := [name for name in table.table.columns if name not in used and name not in table.table.incidental]:
        raise DataError(f"`covariates` has {listed(others)}, but the covariates are: {listed(declared.covariates)}.")
    known = set(map(label_text, labels.tolist()))
    if table.labels is not None and (strangers := [label for label in table.labels if label not in known]):
        raise DataError(f"`covariates` has the path {strangers[0]!r}, which the data do not.")
    return table


@dataclass(frozen=True)
class Scenario:
    """The `network` that holds after the data, the parameters that are `changed` then, and any other `covariates`."""

    network: ReactionNetwork
    changed: Mapping[str, Expression] = field(default_factory=dict)
    covariates: CovariateTable | None = None

    @classmethod
    def of(
        cls, network: ReactionNetwork, series: Series, constants: Any, covariates: CovariateTable | None
    ) -> "Scenario":
        if constants is None:
            return cls(network, {}, covariates)
        if not hasattr(constants, "keys"):
            raise ModelError("`constants` must map names to numbers, like {'coverage': 0.8}.")
        parameters = series.parameters.names
        ties = ties_of(network, series.source)
        allowed = list(dict.fromkeys([*_constants_in_use(network), *ties, *parameters]))
        texts = {key: x for key, x in dict(constants).items() if isinstance(x, str)}
        plain = {key: x for key, x in dict(constants).items() if key not in texts}
        given: dict[str, Expression] = {}
        for key, text in texts.items():  # each by itself, so that all of them read the fitted values
            given |= read_quantities({key: text}, [network], parameters, option="constants")
        for name, x in spread(network._groups, plain, allowed, "constants").items():
            if not math.isfinite(as_number(x)):
                raise ModelError(f"`constants` must give {name!r} a finite number or an expression, not {x!r}.")
            given[name] = as_number(x)
        if unknown := [name for name in given if name not in allowed]:
            raise ModelError(f"`constants` has {listed(unknown)}, but the reactions read only: {listed(allowed)}.")
        numbers = {}
        for name, x in ((name, x) for name, x in given.items() if name not in parameters):
            if not isinstance(x, float):
                raise ModelError(f"In `constants`, {name!r} is a constant, so its value cannot read a parameter.")
            if stale := [other for other in ties.get(name, ()) if other not in given]:
                raise ModelError(
                    f"The constant {name!r} has gone into {listed(stale)}, which would not follow it. Give such a "
                    "constant its new value too. For anything else, fit with a separate name in the reactions."
                )
            numbers[name] = x
        changed = {name: x for name, x in given.items() if name in parameters}
        return cls(network._with_constants(numbers) if numbers else network, changed, covariates)

    def values(self, series: Series, values: np.ndarray) -> np.ndarray:
        """Return the parameters' values after the data."""
        if not self.changed:
            return values
        parameters = series.parameters
        fitted = dict(zip(parameters.names, parameters.outward(values), strict=True))
        with np.errstate(all="ignore"):
            numbers = np.array([evaluate(self.changed.get(name, name), fitted) for name in fitted], float)
        if not np.isfinite(numbers).all():
            raise ModelError(f"`constants` gives {parameters.names[np.isfinite(numbers).argmin()]!r} no finite value.")
        return parameters.inward(numbers, "constants")

    def courses(self, series: Series, rows: np.ndarray) -> list[Course]:
        """Return the course of each path from one of its `rows` on. A covariate holds until a table changes it."""
        declared = series.parameters.declared
        tables = [table for table in (series.source._covariates, self.covariates) if table is not None]
        steps = [
            (table, list(declared.covariates).index(name), *table.steps(declared, name, series.labels))
            for table in tables
            for name in table.columns(declared)
        ]
        courses = []
        for path, (own, row) in enumerate(zip(series.paths, rows.tolist(), strict=True)):
            course = series.course(own[own >= row])
            for table, k, owner, since, numbers in steps:
                if table is self.covariates:
                    _refuse_another_past(series, own, k, since[owner == path], numbers[owner == path])
                course = _overlaid(course, series.time[own[-1]], k, since[owner == path], numbers[owner == path])
            courses.append(course)
        return courses


def _overlaid(course: Course, end: float, k: int, since: np.ndarray, numbers: np.ndarray) -> Course:
    """Let covariate k take these `numbers`, each `since` its time, though not before the `end` of the data."""
    knots = np.sort(np.append(course.knots, since[since > end]))
    covariates = course.conditions(knots)[:, 1:]
    latest = np.searchsorted(since, knots, "right") - 1
    is_new = (knots >= end) & (latest >= 0)
    covariates[is_new, k] = numbers[latest[is_new]]
    return course._replace(knots=knots, covariates=covariates)


def _refuse_another_past(series: Series, rows: np.ndarray, k: int, since: np.ndarray, numbers: np.ndarray) -> None:
    is_past = np.isfinite(since) & (since < series.time[rows[-1]])
    times = np.maximum(since[is_past], series.time[rows[0]])
    is_last = np.diff(times, append=np.inf) > 0
    differs = is_last & ~np.isclose(series.course(rows).conditions(times)[:, 1 + k], numbers[is_past], atol=0.0)
    if differs.any():
        raise DataError(
            f"`covariates` changes {list(series.parameters.declared.covariates)[k]!r} at the time "
            f"{since[is_past][differs][0]:.15g}, but the data go on to {series.describe(rows[-1])}. A scenario begins "
            "where they end. For another past, use `simulate`."
        )
