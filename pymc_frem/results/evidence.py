"""A short record of a result's data, by which two results can be told to rest on the same measurements."""

import json
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from pymc_frem._checkpoint import fingerprint
from pymc_frem.data.series import Series
from pymc_frem.results.containers import group

# In a PyMC result's constant data, after the SRN's name: a variable, and its two dims of one label each.
SPAN_SUFFIX, UNIT_SUFFIX, RECORD_SUFFIX = "_time_span", "_time_unit", "_fingerprint"
NO_UNIT = "not stated"
_GRID = np.pi * 1e6  # steps in a span; irrational, so that no simple fraction lies where rounding could go either way


@dataclass(frozen=True)
class Evidence:
    """A record of the data. Like a likelihood, its digests ignore names, path order, and time's origin and unit."""

    measured: str  # the digest of all measurements
    scored: str  # the digest of those that are not given
    span: float  # the longest time between two measurements of a path
    scored_span: float
    count: int  # of measurements
    given: int  # of exact ones at a path's start, on which the likelihood is conditional
    opening: int  # of all at a path's start
    unit: str | None

    def label(self, likelihood: str) -> str:
        """Write the record as the JSON that a PyMC result keeps, with the kind of `likelihood` that it used."""
        return json.dumps({"likelihood": likelihood, "data": asdict(self)})


def _digest(series: Series, cells: np.ndarray) -> tuple[str, float]:
    """Return a fingerprint of the masked measurements, and the longest time that they span on one path."""
    row, species = np.nonzero(cells)
    path, values, last = series.path[row], series.values[row, species] + 0.0, np.full(len(series.labels), -np.inf)
    np.maximum.at(last, path, series.time[row])
    before = last[path] - series.time[row]
    span = float(before.max(initial=0.0))
    steps = np.round(before / (span or 1.0) * _GRID)
    order = np.lexsort((values, steps, species, path))
    starts = np.flatnonzero(np.diff((path * cells.shape[1] + species)[order], prepend=-1))
    columns: dict[int, list[bytes]] = {}
    for own, column in zip(path[order][starts], np.split(np.c_[steps, values][order], starts)[1:], strict=True):
        columns.setdefault(own, []).append(column.astype("<f8").tobytes())
    return fingerprint(sorted(sorted(own) for own in columns.values())), span


def evidence_of(series: Series) -> Evidence:
    start = series.time[np.searchsorted(series.path, series.path)]
    # A stationary law explains the first row, as an earlier start would; and a total is never taken as given.
    opening = series.measured & (series.time == start)[:, None] & (not series.source._stationary)
    given = opening & series.exact & (np.arange(opening.shape[1]) < series.kinetics.counted)
    (measured, span), (scored, scored_span) = (_digest(series, series.measured & kept) for kept in (True, ~given))
    count, unit = int(series.measured.sum()), series.source._clock.unit
    return Evidence(measured, scored, span, scored_span, count, int(given.sum()), int(opening.sum()), unit)


def srns_in(result: Any) -> dict[str, tuple[str, Evidence]]:
    """Return the likelihood and the data of each SRN that a PyMC result records."""
    constants, found = group(result, "constant_data"), {}
    for dim, labels in () if constants is None else constants.coords.items():
        name = str(dim).removesuffix(RECORD_SUFFIX)
        if constants is not None and name != dim and name + SPAN_SUFFIX in constants:
            record = json.loads(labels.values.item())
            found[name] = record["likelihood"], Evidence(**record["data"])
    return found
