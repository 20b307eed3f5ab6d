"""Observations written out for a network's groups and phases, so that all their names are plain entries."""

import re
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pymc_frem._errors import DataError
from pymc_frem.data.distributions import ByPath, Distribution, label_text, read_initial
from pymc_frem.data.measures import read_measure
from pymc_frem.data.noise import Misclassification
from pymc_frem.data.observations import Observations, checked_noise
from pymc_frem.data.texts import written_for
from pymc_frem.network.definitions import within
from pymc_frem.network.expression import NAME, is_name
from pymc_frem.network.groups import by_base
from pymc_frem.network.indices import read_template, total
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.network.printing import as_text
from pymc_frem.network.spreading import among, spread, spread_counts
from pymc_frem.tables.cells import is_filled, read_counts
from pymc_frem.tables.entries import Labels, entry, split_entry
from pymc_frem.tables.headers import label_form, match_species
from pymc_frem.tables.long import united
from pymc_frem.tables.margins import is_summary
from pymc_frem.tables.table import listed


def write_out(network: ReactionNetwork, seen: Observations) -> None:
    """Spread the columns and the options of some observations, which must be a copy, over the network's entries."""
    groups = network._groups
    if not (groups or seen._unread or seen._table.by_group):
        return
    if seen._staging is not None:
        _stages_in_phases(network, seen)
        return
    unread, seen._unread = seen._unread, {}
    write = partial(written_for, network)
    measure = {name: as_text(expression) for name, expression in seen._measure.items()} | {**unread.get("measure", {})}
    measure = spread(groups, measure, _choose_columns(network, seen, measure), "measure", write=write)
    described = [key for key in (*measure, *seen._noise, *unread.get("noise", ())) if isinstance(key, str)]
    _without_plain_totals(network, seen, {split_entry(key)[0] for key in described})
    totals = {name: total(phases) for name, phases in groups.phases.items() if name in seen._columns}
    seen._measure = {name: read_measure(name, text) for name, text in (totals | measure).items()}
    measured = [name for name in (*network.species, *seen._measure) if name in seen._columns]
    noise = spread(groups, seen._noise | {**unread.get("noise", {})}, measured, "noise", write=write)
    seen._noise = checked_noise(noise, None)
    initial = {name: _plain(prior) for name, prior in seen._initial.items()} | {**unread.get("initial", {})}
    counted = {name for name in totals if name not in measure and name not in seen._noise and not seen._stationary}
    initial = spread_counts(
        groups, initial, network.species, counted=partial(_first_counts, seen, counted), write=write
    )
    seen._initial = read_initial(initial)
    seen._before = spread(groups, dict(seen._before), network._declared.covariates, "stationary")


def _plain(prior: Any) -> Any:
    """Return a certain count as its number, from which those of other phases can be taken."""
    return prior.mean if isinstance(prior, Distribution) and len(prior.whole.counts) == 1 else prior


def _choose_columns(network: ReactionNetwork, seen: Observations, measure: dict[str, Any]) -> list[str]:
    """Take each column of a long table as one for all groups or as its entries, whichever the model has a use for.

    Returns the columns that `measure` may name.
    """
    table = seen._table
    wanted = [*network.species, *network._groups.phases, *network._declared.covariates]
    wanted += [name for name, text in measure.items() if not (table.by_group and _is_by_group(network, name, text))]
    bare = [name for name in wanted if is_name(name) and "[" not in name]
    indexed = sorted({split_entry(name)[0] for name in (*wanted, *measure) if is_name(name)} - set(bare))
    long = {meaning: column for meaning, column in seen._columns.items() if column in (table.by_group or {})}
    columns = {meaning: column for meaning, column in seen._columns.items() if meaning not in long}
    for meaning, column in match_species(table, long, [*indexed, *bare]).items():
        if meaning in indexed:
            columns |= {entry(meaning, labels): made for labels, made in _entries_of(network, seen, column).items()}
        elif meaning in bare and (place := (table.clashes or {}).get(column)):
            raise DataError(
                f"In {place}: the value differs from another of the same path and time, but the model has one "
                f"{meaning!r} for all groups. If each group has its own, give it an index."
            )
        else:
            columns[meaning] = column
    measured = {split_entry(name)[0] for name in measure if is_name(name)}
    typed = [(base, labels) for base, own in by_base(columns).items() if base in measured for labels in own]
    entries = [entry(base, own) for base, labels in typed if (own := _as_declared(network, labels))]
    names = [*network.species, *network._groups.phases, *network._declared.covariates, *entries, *bare]
    seen._columns = match_species(table, columns, list(dict.fromkeys(names)))
    return [*entries, *(name for name in bare if name in seen._columns)]


def _as_declared(network: ReactionNetwork, typed: Labels) -> Labels | None:
    """Spell a table's labels as the model does, despite letter case and spaces. None if it lacks one."""
    declared = {label for labels in network._groups.indices.values() for label in labels}
    near = [[x] if x in declared else [own for own in declared if label_form(own) == label_form(x)] for x in typed]
    return tuple(labels[0] for labels in near) if all(len(labels) == 1 for labels in near) else None


def _is_by_group(network: ReactionNetwork, column: str, text: Any) -> bool:
    """Tell whether a measure means something else for each group."""
    groups = network._groups
    with within(f"In `measure`, for {column!r}"):
        if not isinstance(text, str) or read_template(text, groups.indices, groups.phased).free:
            return True
    return any(name in groups.entries and name not in network._named for name in re.findall(NAME, text))


def _entries_of(network: ReactionNetwork, seen: Observations, column: str) -> dict[Labels, str]:
    """Return a long table's columns for each group, by the model's own labels."""
    table = seen._table
    entries: dict[Labels, str] = {}
    for typed, made in (table.by_group or {})[column].items():
        labels = _as_declared(network, typed)
        if labels is None and not any(map(is_summary, typed)):  # the columns of totals are reported as unused
            declared = dict.fromkeys(label for labels in network._groups.indices.values() for label in labels)
            raise DataError(
                f"In {table.source}, {table.place(int(is_filled(table.columns[made]).argmax()), made)}: the group "
                f"{', '.join(typed)[:60]!r} is not one of the model's labels, {listed(declared)}."
            )
        if (first := entries.setdefault(labels or typed, made)) != made:
            seen._table = united(seen._table, first, made)
    return entries


def _without_plain_totals(network: ReactionNetwork, seen: Observations, described: Collection[str]) -> None:
    """Leave out a total that only repeats its phases' counts, as from `simulate`, since it would need a filter."""
    for name, phases in network._groups.phases.items():
        if split_entry(name)[0] not in described and {name, *phases} <= seen._columns.keys():
            whole, *parts = (read_counts(seen._table, seen._columns[column]) for column in (name, *phases))
            if (np.isnan(whole) | (whole == sum(parts))).all():
                seen._columns = {meaning: column for meaning, column in seen._columns.items() if meaning != name}


def _first_counts(seen: Observations, counted: Collection[str], name: str, others: float) -> ByPath | None:
    """Return each path's first count of a total, if it is exact, less those in `others` of its phases."""
    if name not in counted or any(phase in seen._columns for phase in among(name, set(seen._columns) - {name})):
        return None
    heads = np.flatnonzero(np.diff(seen._path, prepend=-1))
    counts = read_counts(seen._table, seen._columns[name])[seen._rows]
    start = seen._time[heads][seen._path] if seen._t0 is None else seen._t0
    first = np.fmax.reduceat(np.where(seen._time == start, counts, np.nan), heads) - others
    if (first < 0).any():
        raise DataError(
            f"`initial` puts more into the phases of {name!r} than its first count in {seen._table.source}."
        )
    priors = {count: Distribution.certain(count) for count in set(first[~np.isnan(first)].tolist())}
    pairs = zip(seen._labels.tolist(), first.tolist(), strict=True)
    return ByPath({label_text(label): priors[count] for label, count in pairs if count in priors}) if priors else None


def _stages_in_phases(network: ReactionNetwork, seen: Observations) -> None:
    """Let the name of a stage with phases stand for all of them, and for the first where a path starts."""
    staging, phases = seen._staging, network._groups.phases
    assert staging is not None

    def stages(name: str) -> list[str]:
        """List the species that a label or a name stands for."""
        named = staging.labels.get(name, [name])
        return [stage for part in named for stage in among(part, network.species) or [part]]

    def first(name: str) -> str:
        [whole, *more] = staging.labels.get(name, [name])
        return phases[whole][0] if whole in phases and not more else name

    labels = {name: list(own) for name, own in phases.items()} | {label: stages(label) for label in staging.labels}
    exact = staging.exact if isinstance(staging.exact, bool) else [s for name in staging.exact for s in stages(name)]
    starts = {path: _summed(shares, first) for path, shares in staging.starts.items()}
    seen._staging = replace(staging, labels=labels, exact=exact, starts=starts)
    if len(initial := {first(name): prior for name, prior in seen._initial.items()}) < len(seen._initial):
        raise DataError("`initial` names a stage both as a whole and by its first phase.")
    seen._initial = initial
    seen._later_phases = {phase: own[0] for own in phases.values() for phase in own[1:]}
    if isinstance(noise := seen._noise.get(staging.column), Misclassification):
        rows = {true: {first(name): x for name, x in row.items()} for true, row in noise.chances.items()}
        chances = {
            stage: row for true, row in rows.items() for stage in ([true] if first(true) == true else stages(true))
        }
        seen._noise = {staging.column: Misclassification(chances)}


def _summed(shares: dict[str, float], renamed: Callable[[str], str]) -> dict[str, float]:
    summed: dict[str, float] = {}
    for name, share in shares.items():
        summed[renamed(name)] = summed.get(renamed(name), 0.0) + share
    return summed
