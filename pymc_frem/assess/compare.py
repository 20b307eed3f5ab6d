"""Several results side by side."""

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_frem._errors import warn
from pymc_frem.assess.likelihood_ratio import ratio_tests
from pymc_frem.assess.summary import tabulate
from pymc_frem.results.record import DataRecord, record_of, srns_in
from pymc_frem.results.stored import Stored, has_network, is_fit, read_result
from pymc_frem.tables.durations import SECONDS, unit_named

if TYPE_CHECKING:
    import pandas as pd

_NO_AIC = " Their `loglik` and `aic` cannot be compared."


def _unit(record: DataRecord) -> str | None:
    """Return the unit of time in full, since a header may abbreviate it."""
    if not (word := (record.unit or "").casefold()):
        return None
    begun = (name for name in SECONDS if name.startswith(word[:3]))
    return unit_named("min" if word == "m" else word) or next(begun, word.rstrip("s"))


def _difference(one: DataRecord, other: DataRecord) -> str | None:
    """Say how two results' data differ, or return None if their likelihoods can be compared."""
    if one.replaced or other.replaced:  # the digests are then of the earlier counts
        differ = one.replaced != other.replaced if one.measured == other.measured else one.count != other.count
        return "`pm.observe` has given one of them other counts" if differ else None
    if one.measured == other.measured:
        if one.given > other.opening or other.given > one.opening:
            return "one takes the first counts as given, and the other explains them from an earlier start"
        return None
    if one.scored == other.scored:  # `initial` may stand in for a first row
        return "their first rows differ" if one.given == other.given else None
    if one.arrivals != other.arrivals:
        return f"they time {one.arrivals:,} and {other.arrivals:,} arrivals exactly"
    if one.count != other.count:
        return f"they have {one.count:,} and {other.count:,} measurements"
    return "their counts or times differ"


def _other_clock(one: DataRecord, other: DataRecord) -> bool:
    """Tell whether the same measurements are timed in different units."""
    spans = (one.span, other.span) if one.measured == other.measured else (one.scored_span, other.scored_span)
    return not np.isclose(*spans, rtol=1e-6, atol=0.0) or len({_unit(one), _unit(other)} - {None}) > 1


def _records(result: Any, stored: Stored | None) -> list[DataRecord]:
    """Return the data of each of a result's networks."""
    return [record for _, record in srns_in(result).values()] if stored is None else [record_of(stored.series)]


def _other_values(result: Any) -> list[float]:
    """Return the sorted values of the observed variables that a model has beside its SRNs."""
    srns = srns_in(result)
    observed = result["observed_data"].data_vars
    return sorted(x for name, variable in observed.items() if name not in srns for x in variable.values.flat)


def _parts_differ(one: list[DataRecord], other: list[DataRecord]) -> bool:
    """Tell whether the data of several networks differ. If they are split in other ways, only their sizes can tell."""
    sizes = [sum(record.count - record.given for record in part) for part in (one, other)]
    digests = [sorted(record.scored for record in part) for part in (one, other)]
    return sizes[0] != sizes[1] or (len(one) == len(other) and digests[0] != digests[1])


def _check_data(results: Mapping[str, Any], fits: Mapping[str, Stored], parameters: Mapping[str, set[str]]) -> None:
    """Warn if the results rest on different data. A posterior's data are known if it has one SRN."""
    records = {name: _records(result, fits.get(name)) for name, result in results.items()}
    known = {name: networks[0] for name, networks in records.items() if len(networks) == 1}
    others = {name: [] if name in fits else _other_values(results[name]) for name in results if is_fit(results[name])}
    faults: dict[str, str] = {}  # at most one for each result
    for (a, one), (b, other) in itertools.combinations(known.items(), 2):
        if difference := _difference(one, other):
            aic = _NO_AIC if a in others and b in others else ""
            faults.setdefault(b, f"The data differ between {a!r} and {b!r}: {difference}.{aic}")
        elif (parameters[a] & parameters[b] or one.arrivals) and _other_clock(one, other):
            units = f" ({one.unit} and {other.unit})" if one.unit and other.unit and one.unit != other.unit else ""
            effect = "With exact times, nor can their" if one.arrivals else "The unit does not change"
            faults.setdefault(
                b,
                f"The data differ between {a!r} and {b!r} in their unit of time{units}, so their rates cannot be "
                f"compared as they stand. {effect} `loglik` or `aic`.",
            )
    for a, b in itertools.combinations(others, 2):
        several = len(records[a]) + len(records[b]) > 2
        if others[a] != others[b] or (several and _parts_differ(records[a], records[b])):
            faults.setdefault(b, f"The data differ between {a!r} and {b!r}.{_NO_AIC}")
    if faults:
        warn("\n".join(faults.values()), UserWarning)


def compare(results: Mapping[str, Any], *, var_names: Sequence[str] | None = None) -> "pd.DataFrame":
    """Put the `summary` of each of the named `results` in one table indexed by parameter and result.

    Any mix of `fit_frem`, `fit_exact` and `pm.sample` results will do. `loglik` and `aic` are NaN for a posterior. An
    AIC means something only beside others for the same data, so a warning says if the results' data differ, or if
    they give one parameter in different units of time.

    Where one fit's model is a special case of another's, on the same data, the larger one's rows also hold their
    likelihood-ratio test: the smaller's name in `against`, the statistic `lr` with its Monte Carlo error `lr_mcse`,
    and the `p_value`, which allows for parameters that the smaller model puts at the edge of their ranges. It is NaN if
    that leaves another parameter without effect, as an amplitude of 0 does a phase.
    """
    import pandas as pd

    from pymc_frem.assess.frame import Frame

    if not isinstance(results, Mapping) or hasattr(results, "groups") or not results:  # a result is a mapping too
        raise ValueError("`results` must map names to results, like {'frem': fit, 'nuts': trace}.")
    tables = {}
    for name, result in results.items():
        table = tabulate(result, f"The result {name!r}")
        tables[name] = table.assign(**{key: table.attrs.get(key, np.nan) for key in ("loglik", "aic")})
        tables[name].attrs = {}
    fits = {name: read_result(result) for name, result in results.items() if has_network(result)}
    if len(results) > 1:
        _check_data(results, fits, {name: set(table.index) for name, table in tables.items()})
    for name, test in ratio_tests(fits).items():
        tables[name] = tables[name].assign(**test)
    joined = pd.concat(tables, names=["result", "parameter"]).swaplevel()
    parameters = list(dict.fromkeys(joined.index.get_level_values("parameter")))
    if var_names is not None:
        wanted = [var_names] if isinstance(var_names, str) else list(var_names)
        chosen = {name: [label for label in parameters if name in (label, label.partition("[")[0])] for name in wanted}
        if unknown := [name for name, labels in chosen.items() if not labels]:
            raise ValueError(f"No result has {unknown[0]!r}. They have: {', '.join(parameters[:20])}.")
        parameters = list(dict.fromkeys(label for labels in chosen.values() for label in labels))
    return Frame(joined.loc[[(label, name) for label in parameters for name in tables if label in tables[name].index]])
