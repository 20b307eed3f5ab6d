"""The first row of each path: where the path starts, and whether `initial` can have given what was measured there."""

from dataclasses import dataclass

import numpy as np

from pymc_frem._errors import DataError
from pymc_frem._rows import Rows
from pymc_frem.data.distributions import ByPath, Distribution, Prior
from pymc_frem.data.noise import Noise
from pymc_frem.data.observations import Observations
from pymc_frem.network.kinetics import Kinetics
from pymc_frem.tables.table import listed


@dataclass(frozen=True)
class Lines(Rows):
    """The rows of the data, sorted by path and time."""

    path: np.ndarray
    time: np.ndarray
    values: np.ndarray
    rows: np.ndarray  # in the table; -1 for a start that it does not have
    covariates: np.ndarray

    @property
    def heads(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.path, prepend=-1))

    def doubled(self, heads: np.ndarray, later: np.ndarray) -> "Lines":
        """Repeat the rows `heads`. The columns marked `later` go to the second copy, and the others to the first."""
        doubled = self.take(np.insert(np.arange(len(self)), heads, heads))
        first = heads + np.arange(len(heads))
        doubled.values[np.ix_(first, later)] = doubled.values[np.ix_(first + 1, ~later)] = np.nan
        return doubled


def from_t0(seen: Observations, lines: Lines) -> Lines:
    """Give an empty row at `t0` to each path whose first row comes later."""
    if seen._t0 is None:
        return lines
    heads = lines.heads
    if (early := heads[lines.time[heads] < seen._t0]).size:
        where = f"{seen._table.source}, {seen._table.place(lines.rows[early[0]])}"
        time = lines.time[early[0]]
        raise DataError(f"In {where}: the time {time:.15g} is before the start, t0 = {seen._t0:.15g}.")
    late = heads[lines.time[heads] > seen._t0]
    lines = lines.doubled(late, np.ones(lines.values.shape[1], bool))
    first = late + np.arange(len(late))
    lines.time[first] = seen._t0
    lines.rows[first] = -1
    return lines


def with_first_rows(seen: Observations, kinetics: Kinetics, noise: tuple[Noise | None, ...], lines: Lines) -> Lines:
    """Give each path a row at its start, in which only single species are measured, and an interval if it has data."""
    lines = from_t0(seen, lines)
    every = np.ones(len(noise), bool)
    heads = lines.heads
    for s, measure in enumerate(kinetics.measures, kinetics.counted):
        if measure.counts_changes and not measure.total and (bad := np.abs(lines.values[heads, s]) > 0).any():
            raise DataError(
                f"In {seen._table.cell(lines.rows[heads[bad][0]], seen._columns[measure.name])}: this is a change "
                "since the row before, but it is its path's first. Pass as `t0` the time from which it was counted."
            )
    measured = ~np.isnan(lines.values[heads])
    summed = np.arange(len(noise)) >= kinetics.counted
    if seen._stationary:  # then even exact counts are scored
        return lines.doubled(heads[measured.any(axis=1)], every)
    later = summed | [model is not None for model in noise]
    lone = (np.bincount(lines.path) == 1) & measured[:, later].any(axis=1)
    return lines.doubled(heads[lone | measured[:, summed].any(axis=1)], later)


def exact_cells(
    seen: Observations, kinetics: Kinetics, noise: tuple[Noise | None, ...], lines: Lines, initial: dict[int, Prior]
) -> np.ndarray:
    """Check each path's start, write the counts that `initial` is certain of into it, and mark all exact counts."""
    exact = ~np.isnan(lines.values) & [model is None for model in noise]
    heads = lines.heads
    for s, name in enumerate(kinetics.species[: kinetics.counted]):
        groups = {initial.get(s): heads}
        if isinstance(by_path := initial.get(s), ByPath):
            priors = [by_path.of(label) for label in seen._labels.tolist()]
            if strangers := len(by_path.priors) - sum(prior is not None for prior in priors):
                raise DataError(f"`initial` has {strangers} paths that are not among {listed(seen._labels.tolist())}.")
            groups = {prior: heads[[candidate is prior for candidate in priors]] for prior in dict.fromkeys(priors)}
        for prior, rows in groups.items():
            certain = isinstance(prior, Distribution) and len(prior.whole.counts) == 1
            if seen._stationary and not certain:
                raise DataError(
                    f"With `stationary`, `initial` must give a count of {name!r} from which the network sets out. Any "
                    "will do that has the right totals, such as one copy of a gene or an even count."
                )
            if seen._stationary:
                continue
            _check(seen, name, noise[s], prior, lines.rows[rows], lines.values[rows, s], exact[rows, s])
            if isinstance(prior, Distribution) and certain:
                blank = rows[np.isnan(lines.values[rows, s])]
                lines.values[blank, s] = prior.counts[0]
                exact[blank, s] = True
    return exact


def _check(
    seen: Observations,
    name: str,
    noise: Noise | None,
    prior: Prior | None,
    rows: np.ndarray,
    values: np.ndarray,
    sure: np.ndarray,
) -> None:
    """Refuse first `values` of one species, on the table's `rows`, that its `prior` leaves open or rules out."""
    counts = prior.whole.counts if isinstance(prior, Distribution) else None
    wrong = ~sure if prior is None else sure if counts is None else sure & ~np.isin(values, counts)
    if wrong.any():
        row, value = rows[wrong][0], values[wrong][0]
        fault = f"is {value:.0f}, which `initial` {'would estimate' if counts is None else 'rules out'}"
        raise DataError(
            f"In {seen._table.source}, {seen._table.place(row) if row >= 0 else 'at the start t0'}: the first count of "
            + (
                f"{name!r} is not given exactly, and the likelihood is conditional on it. Pass "
                f"`Observations(..., initial={{{name!r}: count or distribution}})`."
                if prior is None
                else f"{name!r} {fault}. If `initial` holds at an earlier time, pass that as `t0`."
            )
        )
    if counts is not None and noise is not None and (wrong := ~noise._can_give(values, counts)).any():
        raise DataError(
            f"In {seen._table.cell(rows[wrong][0], seen._columns[name])}: {noise} cannot give {values[wrong][0]:.0f} "
            "from any count that `initial` allows. If `initial` holds at an earlier time, pass that as `t0`."
        )
