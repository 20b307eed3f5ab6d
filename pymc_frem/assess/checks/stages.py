"""Residuals and tests of fit for a column of stages, from exact one-step predictions.

Each statistic sums what was seen less what was expected, times a weight between 0 and 1 that the past had set. So it is
a martingale, whose variance is known. As for counts, the part that estimation explains is regressed out. Its tail is
that of a Poisson count with the same variance and the largest of its steps, which is cautious where events are few.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammainc, ndtri

from pymc_frem.assess.checks.counts import LEAST_LEFT
from pymc_frem.assess.frame import Frame
from pymc_frem.data.series import Series
from pymc_frem.data.stages.drawing import choose
from pymc_frem.data.stages.hazards import blocks, panel_of
from pymc_frem.data.stages.panel import EMPTY
from pymc_frem.data.stages.visits import followed, leading, only_rows
from pymc_frem.paths.innovations import Expected, expected, slopes
from pymc_frem.results.stored import Part

CHECKS = ("level", "state", "memory", "trend", "duration", "covariates", "outlier")
_MEMORY, _DURATION, _COVARIATES = 1, 3, 4  # places among the weights; that at 0 is always 1, and that at 2 the time
_LEAST_EVENTS = 0.5  # that a sum must expect; anything rarer is left to the check for outliers


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return top / np.where(bottom > 0, bottom, np.inf)


class _Sums:
    """The statistics by the stage before, the weight and the outcome, which is a stage or else any exact arrival."""

    def __init__(self, stages: int, weights: int, parameters: int) -> None:
        self.surplus, self.first, self.second = np.zeros((3, stages, weights, stages + 1))
        self.slope = np.zeros((*self.surplus.shape, parameters))
        self.score = np.zeros(parameters)
        self.information = np.zeros((parameters, parameters))

    def add(self, origin: np.ndarray, weights: np.ndarray, outcomes: slice, *terms: np.ndarray) -> None:
        """The `terms` are each row's surplus (rows, outcomes), its variance, and its covariance with the score."""
        for stage in np.unique(origin):
            stage_weights = weights[origin == stage].T
            surplus, variance, slope = (term[origin == stage] for term in terms)
            self.surplus[stage, :, outcomes] += stage_weights @ surplus
            self.first[stage, :, outcomes] += stage_weights @ variance
            self.second[stage, :, outcomes] += stage_weights**2 @ variance
            self.slope[stage, :, outcomes] += np.tensordot(stage_weights, slope, 1)

    def _tails(self, surplus: np.ndarray, variance: np.ndarray, slope: np.ndarray, step: Any) -> np.ndarray:
        unit = _ratio(np.ones(1), np.sqrt(np.maximum(np.diag(self.information), 0.0)))
        inverse = np.linalg.pinv(self.information * np.outer(unit, unit), 1e-7) * np.outer(unit, unit)
        size = np.abs(surplus - slope @ inverse @ self.score)
        left = variance - (slope @ inverse * slope).sum(axis=-1)
        useful = (left > LEAST_LEFT * variance) & (variance > _LEAST_EVENTS * step**2)
        mean = np.where(useful, left / step**2, np.nan)
        return np.minimum(2 * gammainc(mean + size / step + 0.5, mean), 1.0)  # the mid-p value

    def tails(self) -> list[np.ndarray]:
        """Return for each check but the last the p-values (statistics, outcomes), with NaN for those of no use."""
        plain = self.surplus[:, :1], self.second[:, :1], self.slope[:, :1]
        centre = np.clip(_ratio(self.first, plain[1]), 0.0, 1.0)
        variance = self.second - 2 * centre * self.first + centre**2 * plain[1]
        centred = self.surplus - centre * plain[0], variance, self.slope - centre[..., None] * plain[2]
        weighed = self._tails(*centred, np.maximum(centre, 1 - centre))
        pooled = plain[0].sum(axis=0), plain[1].sum(axis=0), plain[2].sum(axis=0)
        by_check = [self._tails(*pooled, 1.0), self._tails(*plain, 1.0)]
        by_check += np.split(weighed, range(_MEMORY, _COVARIATES + 1), axis=1)[1:]
        return [check_tails.reshape(-1, check_tails.shape[-1]) for check_tails in by_check]


def _add_stages(sums: _Sums, here: Expected, slope: np.ndarray, members: np.ndarray, weights: np.ndarray) -> None:
    """Add the recorded stages. A censored one counts as its expectation given the label, which varies less."""
    chances = here.chances
    given = here.chances * members
    given = _ratio(given, given.sum(axis=1, keepdims=True))
    score = _ratio(slope, chances[..., None])
    shared = slope - given[..., None] * (score - (given[..., None] * score).sum(axis=1, keepdims=True))
    sums.add(here.origin, weights, slice(-1), given - chances, chances * (1 - chances) - given * (1 - given), shared)
    sums.information += np.tensordot(shared, score, ((0, 1), (0, 1)))


def _add_arrivals(
    sums: _Sums, here: Expected, slope: np.ndarray, arrival: np.ndarray, weights: np.ndarray, waited: np.ndarray
) -> None:
    """Add the arrivals less their hazard. `waited` is the hazard since the last one, at the ends of the parts.

    The length of an interval depends on its outcome, so the weight for duration is `exp(-waited)` as time goes by.
    """
    arrival_weights = weights.copy()
    fading = np.exp(-waited)
    for k, hazard in enumerate(here.hazard.T[..., None]):
        arrival_weights[:, _DURATION] = _ratio(fading[:, k] - fading[:, k + 1], waited[:, k + 1] - waited[:, k])
        sums.add(here.origin, arrival_weights, slice(-1, None), -hazard, hazard, slope[:, k, None])
        sums.information += slope[:, k].T @ _ratio(slope[:, k], hazard)
    arrival_weights[:, _DURATION] = fading[:, -1]
    np.add.at(sums.surplus[..., -1], here.origin[arrival], arrival_weights[arrival])


def _waited(hazard: np.ndarray, restarts: np.ndarray) -> np.ndarray:
    """Sum the `hazard` (rows, parts) up to each end of a part, from the last row that `restarts`."""
    total = hazard.sum(axis=1)
    before = np.cumsum(total) - total
    since_restart = before - np.maximum.accumulate(before * restarts)
    return since_restart[:, None] + np.pad(hazard.cumsum(axis=1), ((0, 0), (1, 0)))


def _outliers(chances: np.ndarray, members: np.ndarray) -> np.ndarray:
    """For each stage, bound the chance that any row records it when it is as unlikely as on its least likely one."""
    least = np.where(members & (members.sum(axis=1, keepdims=True) == 1), chances, np.nan)
    least = np.fmin.reduce(least, axis=0, initial=np.nan)
    events = (chances * (chances <= least * (1 + 1e-9))).sum(axis=0)
    return np.append(np.where(least < 0.5, -np.expm1(-events), np.nan), np.nan)[None]


def _adjusted(tails: np.ndarray) -> float:
    """Allow for taking the least of some p-values. Two outcomes that mirror each other count once."""
    distinct = np.unique(np.log(tails[~np.isnan(tails)] + 1e-300).round(7))
    count = max(len(distinct), 1) + max(int((tails == 1).sum()) - 1, 0)
    return float(-np.expm1(count * np.log1p(-min(np.nanmin(tails), 1 - 1e-16)))) if distinct.size else np.nan


def _table(series: Series, rows: np.ndarray, chances: np.ndarray, hazard: np.ndarray, generator: Any) -> dict[str, Any]:
    """Place each row among all that could have come: first the stages at a visit, and then ever earlier arrivals."""
    panel = panel_of(series)
    each = np.arange(len(rows))
    members = panel.members[panel.code[rows]]
    arrival = panel.arrival[rows]
    stays = np.exp(-hazard)
    stage = choose(chances * members, generator.random(len(rows)))
    chance = (chances * members).sum(axis=1)
    place = chances.cumsum(axis=1)[each, stage] - generator.random(len(rows)) * chances[each, stage]
    pit = stays * np.where(arrival, 1.0, place)
    rarer = (chances * (members | (chances <= chance[:, None] * (1 + 1e-9)))).sum(axis=1)
    staging = series.source._staging
    return {
        "path": series.labels[series.path[rows]],
        "start": series.time[rows - 1],
        "end": series.time[rows],
        "species": staging and staging.column,
        "observed": np.array([*panel.labels, ""])[panel.code[rows]],
        "predicted": chance,
        "pit": pit,
        "residual": ndtri(np.clip(pit, 1e-300, 1 - 1e-16)),
        "tail": np.minimum(rarer, np.where(arrival, np.minimum(-2 * np.expm1(-hazard), 1.0), 1.0)),
    }


def _gather(sums: _Sums, fitted: Part, generator: Any) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Add one part's rows to the `sums`. Return their table, their stages' chances, and the stages of their labels."""
    series = fitted.series
    values = fitted.values
    real = ~leading(series)
    interval = np.searchsorted(series.ends, np.flatnonzero(real))
    series = only_rows(series, real)
    panel = panel_of(series)
    ends = series.ends
    used = np.zeros(len(series.time), bool)
    weights = np.ones((len(series.time), _COVARIATES + series.covariates.shape[1]))
    used[ends] = (followed(series) if panel.timed.any() else panel.code != EMPTY)[ends]
    ranked = np.column_stack(
        [series.time[ends - 1], np.diff(series.time)[ends - 1].round(9), series.covariates[ends - 1]]
    )
    weights[ends, _MEMORY + 1 :] = pd.DataFrame(ranked).rank(pct=True).to_numpy()
    usual = max(panel.arrival.sum(), 1) / (len(series.heads) + panel.arrival[ends - 1].sum())  # the hazard in one wait
    kept = []
    for paths, part in blocks(series, 1 + len(values)):
        rows = series.heads[paths[0]] + np.arange(len(part.time))
        whole = expected(part, values)
        is_used = used[rows]
        head = np.diff(part.path, prepend=-1) > 0
        fresh = (whole.origin != np.roll(whole.origin, 1)) | np.roll(head, 1)
        weights[rows, _MEMORY] = 1 / (1 + rows - np.maximum.accumulate(rows * fresh).clip(rows[0]))  # rows in the stage
        waited = _waited(whole.hazard, head | np.roll(panel.arrival[rows], 1))[is_used] / usual
        rows = rows[is_used]
        here = Expected(*(field[is_used] for field in whole))
        hazard, chances, logp = (slope[is_used] @ fitted.jacobian for slope in slopes(part, values, whole))
        _add_stages(sums, here, chances, panel.members[panel.code[rows]], weights[rows])
        if panel.timed.any():
            _add_arrivals(sums, here, hazard, panel.arrival[rows], weights[rows], waited)
        sums.score += logp.sum(axis=0)
        kept.append((rows, here.chances, here.hazard.sum(axis=1)))
    rows, chances, hazard = map(np.concatenate, zip(*kept, strict=True))
    table = {"interval": fitted.intervals[interval[rows]]} | _table(series, rows, chances, hazard, generator)
    return pd.DataFrame(table), chances, panel.members[panel.code[rows]]


def stage_residuals(parts: list[Part], generator: np.random.Generator) -> tuple[pd.DataFrame, float, pd.DataFrame]:
    """Return the fields of `Residuals` for the parts of one SRN."""
    series = parts[0].series
    panel = panel_of(series)
    sums = _Sums(len(panel.timed), _COVARIATES + series.covariates.shape[1], parts[0].jacobian.shape[1])
    tables, chances, members = zip(*(_gather(sums, part, generator) for part in parts), strict=True)
    tails = [*sums.tails(), _outliers(np.concatenate(chances), np.concatenate(members))]
    each = {name: [_adjusted(column) for column in by_stage.T] for name, by_stage in zip(CHECKS, tails, strict=True)}
    checks = Frame(each, index=[*series.kinetics.species, "exact arrivals"]).iloc[: None if panel.timed.any() else -1]
    overall = _adjusted(np.concatenate(tails))
    if np.isnan(np.concatenate(tails[:-1])).all() and overall > 0.05:  # the mere lack of an outlier is no verdict
        overall = np.nan
    return Frame(pd.concat(tables, ignore_index=True)), overall, checks
