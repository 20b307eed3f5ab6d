"""A short record of a result's data, by which two results can be told to rest on the same measurements."""

import json
from collections import Counter
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from pymc_frem import _limits
from pymc_frem._checkpoint import fingerprint
from pymc_frem.data.series import Series
from pymc_frem.results.containers import group

# In a PyMC result's constant data, after the SRN's name: a variable, and its two dims of one label each.
SPAN_SUFFIX = "_time_span"
UNIT_SUFFIX = "_time_unit"
RECORD_SUFFIX = "_fingerprint"
NO_UNIT = "not stated"
_GRID = np.pi * 1e6  # steps in a span; irrational, so that no simple fraction lies where rounding could go either way


@dataclass(frozen=True)
class DataRecord:
    """A record of the data. Like a likelihood, its digests ignore names, path order, and time's origin and unit."""

    measured: str  # the digest of all measurements
    scored: str  # the digest of those that are not given
    span: float  # the longest time between two measurements of a path
    scored_span: float
    count: int  # of measurements
    given: int  # of exact ones at a path's start, on which the likelihood is conditional
    opening: int  # of all at a path's start
    unit: str | None
    arrivals: int = 0  # that are timed exactly; each is a density, which depends on the unit of time
    replaced: str = ""  # the digest of the counts that `pm.observe` has put in the place of those recorded here

    def label(self, likelihood: str, value: np.ndarray) -> str:
        """Write the JSON that a PyMC result keeps, with the kind of `likelihood` and the SRN's observed `value`."""
        later = ("arrivals", "replaced")  # fields that earlier releases cannot read
        data = {key: field for key, field in asdict(self).items() if field or key not in later}
        return json.dumps({"likelihood": likelihood, "data": data, "value": _value_digest(value)})


def _value_digest(value: np.ndarray) -> str:
    return fingerprint([np.asarray(value, float).ravel()])


def _digest(series: Series, seen: np.ndarray, cells: np.ndarray) -> tuple[str, float]:
    """Return a fingerprint of the masked measurements, and the longest time that they span on one path."""
    row, species = np.nonzero(cells)
    path = series.path[row]
    values = seen[row, species] + 0.0
    last = np.full(len(series.labels), -np.inf)
    np.maximum.at(last, path, series.time[row])
    before = last[path] - series.time[row]
    span = float(before.max(initial=0.0))
    steps = np.round(before / (span or 1.0) * _GRID)
    order = np.lexsort((values, steps, species, path))
    starts = np.flatnonzero(np.diff((path * cells.shape[1] + species)[order], prepend=-1))
    columns: dict[int, list[bytes]] = {}
    for number, column in zip(path[order][starts], np.split(np.c_[steps, values][order], starts)[1:], strict=True):
        columns.setdefault(number, []).append(column.astype("<f8").tobytes())
    copies: Counter[tuple[bytes, ...]] = Counter()
    for number, parts in columns.items():
        copies[tuple(sorted(parts))] += int(series.weight[series.heads[number]])
    if copies.total() > _limits.WRITTEN_OUT:
        return fingerprint(sorted(copies.items())), span
    return fingerprint(list(parts) for parts in sorted(copies) for _ in range(copies[parts])), span


def record_of(series: Series) -> DataRecord:
    cells = series.cells()
    measured, span = _digest(series, cells.numbers, cells.filled)
    scored, scored_span = _digest(series, cells.numbers, cells.filled & ~cells.given)
    given, opening = (int(series.weight @ mask.sum(axis=1)) for mask in (cells.given, cells.opening))
    unit = series.source._clock.unit
    return DataRecord(
        measured, scored, span, scored_span, cells.measurements, given, opening, unit, int(series.arrivals)
    )


def srns_in(result: Any) -> dict[str, tuple[str, DataRecord]]:
    """Return the likelihood and the data of each SRN that a PyMC result records."""
    constants = group(result, "constant_data")
    observed = group(result, "observed_data")
    records = {}
    for dim, labels in () if constants is None else constants.coords.items():
        name = str(dim).removesuffix(RECORD_SUFFIX)
        if constants is not None and name != dim and name + SPAN_SUFFIX in constants:
            record = json.loads(labels.values.item())
            stated = record.get("value")
            now = stated if observed is None or name not in observed else _value_digest(observed[name].values)
            replaced = "" if stated in (None, now) else now
            records[name] = record["likelihood"], DataRecord(**record["data"], replaced=replaced)
    return records
