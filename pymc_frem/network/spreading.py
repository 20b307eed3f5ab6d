"""A user's mapping spread over entries, so that `{"gamma": [0.2, 0.3]}` gives each group its own."""

import itertools
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import ModelError
from pymc_frem.network.definitions import within
from pymc_frem.network.expression import as_number, is_name
from pymc_frem.network.groups import Axes, Groups, by_base
from pymc_frem.network.indices import Binding, Slot, read_entry
from pymc_frem.tables.entries import Labels, entry, split_entry
from pymc_frem.tables.numerals import label_key
from pymc_frem.tables.table import listed

_MOST_AXES = 8  # of a constant whose dims must be guessed


def is_by_label(value: Any) -> bool:
    """Tell a dict, a Series, a DataFrame, an array or a list from a single value."""
    if hasattr(value, "__array__") and not hasattr(value, "owner"):
        return np.ndim(value) > 0
    return hasattr(value, "items") or isinstance(value, list | tuple | range)


def _items(value: Any) -> list[tuple[Any, Any]] | None:
    """Return the labels and parts along a value's first axis, or None if it has no labels."""
    if hasattr(value, "iterrows"):
        return list(value.iterrows())
    if hasattr(value, "dims") and hasattr(value, "indexes"):  # a DataArray
        return list(zip(value.indexes[value.dims[0]], value, strict=True)) if value.dims[0] in value.indexes else None
    return list(value.items()) if hasattr(value, "items") else None


def _cells(value: Any, axes: Sequence[tuple[Labels, Labels]]) -> Iterator[tuple[Labels, Any]]:
    """Yield each cell with its labels. An axis has all its labels and those in use, and an array may follow either."""
    if not axes:
        yield (), value
        return
    if not is_by_label(value):
        raise ModelError(f"there is a single value where one is needed for each of {listed(axes[0][1])}")
    if (items := _items(value)) is None:
        if (labels := next((labels for labels in axes[0] if len(labels) == len(value)), None)) is None:
            raise ModelError(f"there are {len(value)} values for the {len(axes[0][1])} labels {listed(axes[0][1])}")
        items = list(zip(labels, value, strict=True))
    known = [{label_key(label): label for label in labels} for labels, _ in axes]
    for key, part in items:
        keys = [label_key(x).replace("–", "-") for x in (key if isinstance(key, tuple) else [key])]
        if len(keys) > len(axes) or any(x not in labels for x, labels in zip(keys, known, strict=False)):
            raise ModelError(f"{key!r} is not one of the labels {listed(axes[0][0])}")
        first = tuple(labels[x] for x, labels in zip(keys, known, strict=False))
        yield from ((first + rest, cell) for rest, cell in _cells(part, axes[len(keys) :]))


class Meaning:
    """The entries that one key stands for. `free` are its dims or indices, and `names` goes by the labels of those."""

    def __init__(self, groups: Groups, key: str, names: Collection[str], entries: dict[str, list[Labels]]) -> None:
        base, slots = read_entry(key, groups.indices, groups.phased)
        own = entries.get(base, [])
        rank = len(slots) or min(map(len, own), default=0)  # a bare name means totals, rather than their phases
        own = [labels for labels in own if len(labels) == rank]
        self.fixed = sum(isinstance(slot, str) for slot in slots)
        self.free: Axes = {slot.name: groups.indices[slot.name] for slot in slots if isinstance(slot, Slot)}
        self.names: dict[Labels, str] = {}
        if not slots and own and key not in names:
            self.free = groups.axes(base, own)
            self.names = {labels: entry(base, labels) for labels in own}
        elif not self.free:
            self.names[()] = entry(base, map(str, slots))
        else:
            for labels in own:
                if (chosen := self._match(slots, labels)) is not None:
                    self.names[chosen] = entry(base, labels)
        if not self.names:
            raise ModelError(f"it stands for none of {listed(names)}")

    def _match(self, slots: Sequence[str | Slot], labels: Labels) -> Labels | None:
        """Return the labels of the free indices with which the slots give these `labels`, if there are such."""
        chosen: dict[str, str] = {}
        for slot, label in zip(slots, labels, strict=True):
            if isinstance(slot, str):
                if slot != label:
                    return None
                continue
            every = self.free[slot.name]
            at = every.index(label) - slot.shift if label in every else -1
            if not 0 <= at < len(every) or chosen.setdefault(slot.name, every[at]) != every[at]:
                return None
        return tuple(chosen.values())

    @property
    def axes(self) -> list[tuple[Labels, Labels]]:
        """For each of the free dims, all its labels and those in use."""
        pairs = zip(self.free.values(), map(set, zip(*self.names, strict=True)), strict=True)
        return [(every, tuple(label for label in every if label in used)) for every, used in pairs]

    def cells(self, value: Any) -> dict[Labels, Any]:
        """Return a value by labels, whether it is one for all or has a part for each."""
        if not self.free or not is_by_label(value):
            return dict.fromkeys(self.names, value)
        if hasattr(value, "indexes") and set(getattr(value, "dims", ())) == set(self.free):
            value = value.transpose(*self.free)
        elif isinstance(value, np.ndarray):
            value = np.asarray(value)  # the rows of a `np.matrix` would be matrices again
        cells: dict[Labels, Any] = {}
        for labels, cell in _cells(value, self.axes):
            if labels in cells:
                raise ModelError(f"{', '.join(labels)!r} is there twice")
            cells[labels] = cell
        return cells

    def binding(self, labels: Labels) -> Binding:
        return {index: every.index(label) for (index, every), label in zip(self.free.items(), labels, strict=True)}


def spread(
    groups: Groups,
    given: Any,
    names: Collection[str],
    option: str,
    *,
    read: Callable[[Any, Meaning], Any] = lambda value, _: value,
    write: Callable[[Any, str, Binding], Any] = lambda value, *_: value,
) -> Any:
    """Return what an `option` gave, with a key for each entry among `names`. Unknown keys are left to the caller.

    A bare name or one with an index means all its entries, and a key that names more labels goes before it. `read` may
    first turn a value into one by label, and `write` makes the value of one entry, given its name and its indices.
    """
    if not groups or not hasattr(given, "keys"):
        return given
    entries = by_base(names)
    found: dict[Any, Any] = {}
    origins: dict[tuple[str, int], str] = {}
    meanings = []
    for key in list(given.keys()):
        if is_name(key):
            with within(f"In `{option}`, for {key!r}"):
                meanings.append((Meaning(groups, key, names, entries), key))
        else:
            found[key] = given[key]
    for meaning, key in sorted(meanings, key=lambda pair: pair[0].fixed):
        with within(f"In `{option}`, for {key!r}"):
            cells = meaning.cells(read(given[key], meaning) if meaning.free else given[key])
            for labels, name in meaning.names.items():
                if labels in cells:
                    if (other := origins.setdefault((name, meaning.fixed), key)) != key:
                        raise ModelError(f"{name!r} is also given by {other!r}")
                    found[name] = write(cells[labels], name, meaning.binding(labels))
    return found


def spread_counts(
    groups: Groups,
    given: Any,
    species: Collection[str],
    *,
    counted: Callable[[str, float], Any] = lambda *_: None,
    **hooks: Any,
) -> Any:
    """Spread `initial`. A total goes to the first phase, less what the others are given, and the rest start empty.

    For a total that it lacks, `counted` may know the start of the first phase, given the count in the others.
    """
    counts = spread(groups, given, dict.fromkeys([*species, *groups.phases]), "initial", **hooks)
    for name, (first, *later) in groups.phases.items() if hasattr(counts, "keys") else ():
        named = [phase for phase in (first, *later) if phase in counts]
        others = sum(as_number(counts[phase]) for phase in named)
        if name in counts and named:
            rest = as_number(counts.pop(name)) - others
            if not rest >= 0 or (rest and first in named):
                raise ModelError(
                    f"`initial` gives both the total {name!r} and its phase {named[0]!r}. They must then be plain "
                    "counts that fit each other. Otherwise name only the phases."
                )
            counts.setdefault(first, rest)
        elif name in counts:
            counts[first] = counts.pop(name)
        elif first not in counts and others >= 0 and (start := counted(name, others)) is not None:
            counts[first] = start
        if named or first in counts:
            counts |= {phase: 0 for phase in (first, *later) if phase not in counts}
    return counts


def spread_covariates(groups: Groups, given: Any, names: Collection[str]) -> Any:
    """Spread a dict of `covariates`. A list in it is a column over time, so only labels tell the groups apart."""

    def read(value: Any, meaning: Meaning) -> Any:
        return value if hasattr(value, "keys") else dict.fromkeys(meaning.names, value)

    return spread(groups, given, names, "covariates", read=read) if isinstance(given, dict) else given


def spread_constants(groups: Groups, given: dict[Any, Any], bare: Collection[str]) -> dict[Any, Any]:
    """Flatten `constants` to entries. The model uses the names `bare` without brackets."""
    if not groups.indices:
        return given
    used = {entry(base, labels) for base, entries in groups.entries.items() for labels in entries}
    names = [key for key in given if key in bare and not is_by_label(given[key])]
    bases = {}
    for key in (key for key in given if is_name(key) and key not in names):
        base, slots = split_entry(key)
        with within(f"In `constants`, for {key!r}"):
            if base in groups.entries:
                bases[base] = list(groups.axes(base, ()).values())
            elif any(slot in groups.indices for slot in slots):
                bases[base] = [groups.indices.get(slot, (slot,)) for slot in slots]
            elif is_by_label(given[key]) and not slots:
                bases[base] = _guessed_axes(groups, given[key])
    for base, axes in bases.items():  # a start or a noise may read entries that no line does
        if len(names) + math.prod(map(len, axes)) > _limits.ENTRIES:
            raise ModelError(f"With {base!r}, the constants pass the limit of {_limits.ENTRIES:,} entries.")
        names += [entry(base, labels) for labels in itertools.product(*axes)]
    constants = spread(groups, given, dict.fromkeys(names), "constants")
    for key in (key for key in given if is_by_label(given[key])):
        wanted = (entry(key, labels) for labels in groups.entries.get(key, ()))
        if lacking := [name for name in wanted if name not in constants]:
            raise ModelError(f"The constant {key!r} lacks {listed(lacking)}.")
    # A matrix may have empty cells where no line reads it, as on its diagonal.
    blank = {name for name, value in constants.items() if isinstance(value, float) and math.isnan(value)}
    blank -= {*given, *used}
    return {name: value for name, value in constants.items() if name not in blank}


def _guessed_axes(groups: Groups, value: Any) -> list[Labels]:
    """Find the labels of a constant that no line of the model indexes, from its own labels or its shape."""
    axes: list[Labels] = []
    every = set(groups.indices.values())
    while is_by_label(value) and len(axes) < _MOST_AXES:
        if items := _items(value):
            keys = {label_key(key) for key, _ in items}
            fitting = sorted((labels for labels in every if keys <= set(map(label_key, labels))), key=len)[:1]
        else:
            fitting = [labels for labels in every if len(labels) == len(value)]
        if len(fitting) != 1:
            raise ModelError("no line indexes it, and it does not fit just one index. Give the index, as in `N[a]`")
        axes += fitting
        value = items[0][1] if items else value[0]
    return axes


def among(name: str, names: Iterable[str]) -> list[str]:
    """Return the `name` if it is one of the `names`, and otherwise its entries or its phases there."""
    if name in (names := list(names)) or not isinstance(name, str):
        return [name] * (name in names)
    base, labels = split_entry(name)
    return [other for other in names if (parts := split_entry(other))[0] == base and parts[1][: len(labels)] == labels]
