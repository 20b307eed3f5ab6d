"""The first row of each path: where the path starts, and whether `initial` can have given what was measured there."""

import numpy as np

from pymc_frem._errors import DataError
from pymc_frem.data.distributions import ByPath, Distribution, Prior, Remainder, species_read
from pymc_frem.data.lines import Lines, from_t0, noisy_species, place_of
from pymc_frem.data.observations import Observations
from pymc_frem.network.declarations import Declarations
from pymc_frem.network.expression import as_number
from pymc_frem.network.kinetics import Kinetics
from pymc_frem.network.laws.parameters import Parameters
from pymc_frem.tables.table import listed


def with_first_rows(seen: Observations, kinetics: Kinetics, lines: Lines) -> Lines:
    """Give each path a row at its start, in which only single species are measured, and an interval if it has data."""
    lines = from_t0(seen, lines)
    heads = lines.heads
    for s, measure in enumerate(kinetics.measures, kinetics.counted):
        if measure.counts_changes and not measure.total and (bad := np.abs(lines.values[heads, s]) > 0).any():
            raise DataError(
                f"In {seen._table.cell(lines.rows[heads[bad][0]], seen._columns[measure.name])}: this is a change "
                "since the row before, but it is its path's first. Pass as `t0` the time from which it was counted."
            )
    measured = ~np.isnan(lines.values[heads])
    summed = np.arange(len(kinetics.species)) >= kinetics.counted
    if seen._stationary:  # then even exact counts are scored
        return lines.doubled(heads[measured.any(axis=1)], np.ones_like(summed))
    later = summed | noisy_species(seen, kinetics)
    lone = (np.bincount(lines.path) == 1) & measured[:, later].any(axis=1)
    follows = [bool(species_read(seen._initial.get(name), kinetics.species)) for name in kinetics.species]
    return lines.doubled(heads[lone | measured[:, summed | later & follows].any(axis=1)], later)


def refuse_unclear_past(seen: Observations, parameters: Parameters, lines: Lines) -> None:
    """Refuse a stationary start for which it is not clear what the rates were before it."""
    covariates_before(seen, parameters.declared, lines.covariates[0])
    if parameters.timing.varies and np.ptp(lines.time[lines.heads]) > 0:
        raise DataError(
            "The rates change in time, and the paths begin at different times. Pass as `t0` the time up to which the "
            "network was stationary."
        )


def covariates_before(seen: Observations, declared: Declarations, covariates: np.ndarray) -> np.ndarray:
    """Put into a first row's `covariates` those values that `stationary` gives them before the start."""
    before = covariates.copy()
    for name, given in seen._before.items():
        if name not in declared.covariates:
            raise DataError(f"`stationary` has {name!r}, but the covariates are: {listed(declared.covariates)}.")
        levels = declared.covariates[name]
        number = (levels.index(given) if given in levels else np.nan) if levels else as_number(given)
        if not np.isfinite(number):
            raise DataError(f"`stationary` gives {name!r} the value {given!r}, which that covariate cannot have.")
        before[list(declared.covariates).index(name)] = number
    return before


def exact_cells(seen: Observations, kinetics: Kinetics, lines: Lines, initial: dict[int, Prior]) -> np.ndarray:
    """Check each path's start, write the counts that `initial` is certain of into it, and mark all exact counts."""
    exact = ~np.isnan(lines.values) & ~noisy_species(seen, kinetics)
    heads = lines.heads
    for s, name in enumerate(kinetics.species[: kinetics.counted]):
        groups = {initial.get(s): heads}
        if isinstance(by_path := initial.get(s), ByPath):
            priors = [by_path.of(label) for label in seen._labels.tolist()]
            if strangers := len(by_path.priors) - sum(prior is not None for prior in priors):
                raise DataError(f"`initial` has {strangers} paths that are not among {listed(seen._labels.tolist())}.")
            groups = {prior: heads[[candidate == prior for candidate in priors]] for prior in dict.fromkeys(priors)}
        for prior, rows in groups.items():
            certain = type(prior) is Distribution and len(prior.whole.counts) == 1
            if seen._stationary and not certain:
                raise DataError(
                    f"With `stationary`, `initial` must give a count of {name!r} from which the network sets out. Any "
                    "will do that has the right totals, such as one copy of a gene or an even count."
                )
            if seen._stationary:
                continue
            _check_first(seen, name, prior, lines.rows[rows], lines.values[rows, s])
            if isinstance(prior, Distribution) and certain:
                blank = rows[np.isnan(lines.values[rows, s])]
                lines.values[blank, s] = prior.counts[0]
                exact[blank, s] = True
    return exact


def _check_first(seen: Observations, name: str, prior: Prior | None, rows: np.ndarray, values: np.ndarray) -> None:
    """Refuse first `values` of one species, on the table's `rows`, that its `prior` leaves open or rules out."""
    noise = seen._noise.get(name)
    sure = ~np.isnan(values) & (noise is None)
    counts = prior.whole.counts if isinstance(prior, Distribution) and not isinstance(prior, Remainder) else None
    if prior is None and not sure.all():
        raise DataError(
            f"In {place_of(seen, rows[~sure][0])}: the first count of {name!r} is not given exactly, and the "
            f"likelihood is conditional on it. Pass `Observations(..., initial={{{name!r}: count or distribution}})`."
        )
    wrong = sure if counts is None else sure & ~np.isin(values, counts)
    if prior is not None and wrong.any():
        verdict = "would estimate" if counts is None else "rules out"
        raise DataError(
            f"In {place_of(seen, rows[wrong][0])}: the first count of {name!r} is {values[wrong][0]:.0f}, which "
            f"`initial` {verdict}. If `initial` holds at an earlier time, pass that as `t0`."
        )
    if counts is not None and noise is not None and (wrong := ~noise._can_give(values, counts)).any():
        raise DataError(
            f"In {seen._table.cell(rows[wrong][0], seen._columns[name])}: {noise} cannot give {values[wrong][0]:.0f} "
            "from any count that `initial` allows. If `initial` holds at an earlier time, pass that as `t0`."
        )
