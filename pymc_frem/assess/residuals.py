"""Residuals, which set each measurement against what the fitted model predicts from its path's past.

A measurement's place among simulated predictions is uniform if the model is right, once ties between counts are broken
at random. Its normal quantile is the randomised quantile residual of Dunn and Smyth (1996).
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_frem._errors import whole_number
from pymc_frem._interrupts import in_time
from pymc_frem._workers import RandomSeed, Seed
from pymc_frem.assess.refits import fitted, parts_of
from pymc_frem.data.series import StageSeries
from pymc_frem.results.stored import Part

if TYPE_CHECKING:
    import pandas as pd

_FEWEST_DRAWS = 100


@dataclass(frozen=True, repr=False, eq=False)
class Residuals:
    """The residuals of a fit and the tests of its model. The function `residuals` describes the fields."""

    table: "pd.DataFrame"
    p_value: float
    checks: "pd.DataFrame"
    _grouped: bool = False  # the paths had weights, so those with one outcome stand together

    @property
    def surprising(self) -> "pd.DataFrame":
        """Return the intervals, each by its most surprising species, the most surprising first."""
        order = np.lexsort((-self.table["residual"].abs(), self.table["tail"]))
        return self.table.iloc[order].drop_duplicates("interval")

    def __repr__(self) -> str:
        verdict = "rejects" if self.p_value <= 0.05 else "does not reject"
        overall = f"The overall test {verdict} the model at the 5% level: p = {self.p_value:.2g}."
        if np.isnan(self.p_value):
            overall = (
                "There is no overall test, and so no verdict on the model. None of the checks has anything left to "
                "test: the fit itself makes them hold, or the predictions do not vary. It takes more intervals in "
                "which something happens."
            )
        return (
            f"{overall}\n\n"
            f"p-values of its parts:\n{self.checks.to_string(na_rep='-', float_format='{:.2g}'.format)}\n\n"
            f"The most surprising intervals:\n{self.surprising.head(5).to_string(index=False)}"
        )


def residuals(
    result: Any,
    *,
    draws: int = 2000,
    model: Any = None,
    max_seconds: float | None = None,
    random_seed: RandomSeed = None,
) -> Residuals:
    """Compute randomised probability-integral residuals of a fit or a posterior, and test the model.

    Each interval is simulated `draws` times from what its path had shown by its start, at the estimate or at the
    posterior's medians. If the model is right, a measurement's place among those draws is uniform, and the `residual`
    is standard normal. If `max_seconds` does not allow for so many `draws`, fewer are used, with a warning.

    For a column of stages the predictions are exact, and need no `draws`. `observed` is then a row's label, `predicted`
    its chance, and `tail` the chance of so unlikely a stage, or twice that of so early an arrival if that is less.
    A path with a weight is written out, since each of its copies has a random place of its own.

    A posterior or the fit of a general PyMC model needs its `model`, by default the one in context. If that has several
    SRNs, the table has the column `srn`, and each row of the checks begins with an SRN's name. Other data are not
    tested.

    Returns
    -------
    An object that prints a report, with these fields.

    table
        A row for each interval and measured species: `observed`, the mean `predicted`, the randomised place `pit`, the
        `residual`, and `tail`, twice the chance of a value at least so far out on its side.
    p_value
        That of the overall test, which allows for the estimation of the rates and for making many checks. It is NaN
        if no check has anything left to test.
    checks
        The p-value of each check for each species; NaN where the fit itself makes it hold.
    surprising
        The rows of `table`, one for each interval, the most surprising first.
    """
    stored = fitted(result, model)
    draws = whole_number("draws", draws, _FEWEST_DRAWS)
    seed = Seed.from_user(random_seed)
    names = list(dict.fromkeys(part.srn for part in stored.parts))

    def afforded(effort: float) -> int:
        return max(round(effort * draws), _FEWEST_DRAWS)

    def attempt(effort: float) -> Residuals:
        if len(names) == 1:
            return _of_one_srn(stored.parts, afforded(effort), seed)
        each = (_of_one_srn(parts_of(stored, name), afforded(effort), seed.child(k)) for k, name in enumerate(names))
        return _joined(dict(zip(names, each, strict=True)))

    return in_time(attempt, max_seconds, lambda effort: f"The residuals rest on only {afforded(effort)} draws.")


def _of_one_srn(parts: list[Part], draws: int, seed: Seed) -> Residuals:
    from pymc_frem.assess.checks import counts, stages  # which import pandas

    parts = [part for part in parts if part.intervals.size]
    grouped = parts[0].series.source._weights is not None
    if grouped:
        parts = [replace(part, series=part.series.unweighted()) for part in parts]
        firsts = np.cumsum([0, *(len(part.series.ends) for part in parts)])
        parts = [replace(part, intervals=np.arange(*firsts[k : k + 2])) for k, part in enumerate(parts)]
    if isinstance(parts[0].series, StageSeries):
        table, p_value, checks = stages.stage_residuals(parts, seed.child("ties").generator())
    else:
        table, p_value, checks = counts.count_residuals(parts, draws, seed)
    return Residuals(table.sort_values("interval", kind="stable", ignore_index=True), p_value, checks, grouped)


def _joined(by_srn: dict[Any, Residuals]) -> Residuals:
    """Put the residuals of several SRNs together. Their tests are independent, and the least p-value decides."""
    import pandas as pd

    from pymc_frem.assess.frame import Frame

    tables = []
    checks = []
    first = 0
    for name, residuals in by_srn.items():
        interval = residuals.table["interval"]
        tables.append(residuals.table.assign(interval=interval + max(first - interval.min(), 0), srn=name))
        checks.append(residuals.checks.set_axis([f"{name}: {row}" for row in residuals.checks.index]))
        first = tables[-1]["interval"].max() + 1
    tested = [residuals.p_value for residuals in by_srn.values() if not np.isnan(residuals.p_value)]
    p_value = 1 - (1 - min(tested)) ** len(tested) if tested else np.nan
    grouped = any(residuals._grouped for residuals in by_srn.values())
    return Residuals(Frame(pd.concat(tables, ignore_index=True)), p_value, Frame(pd.concat(checks)), grouped)
