"""`Groups`, which is what a network remembers of its groups and phases once they are written out."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from pymc_frem._errors import ModelError
from pymc_frem.network.indices import Indices
from pymc_frem.tables.entries import Labels, entry, split_entry

Axes = dict[str, Labels]  # the labels of each dim


@dataclass(frozen=True)
class Groups:
    """The indices of a model, the entries and dims of its indexed names, and its phases."""

    indices: Indices = field(default_factory=dict)
    entries: Mapping[str, Sequence[Labels]] = field(default_factory=dict)  # of each base name, in the model's lines
    dims: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # the index that each position runs over
    phases: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # the species that each total is made of

    def __bool__(self) -> bool:
        return bool(self.indices or self.phases)

    @property
    def phased(self) -> set[str]:
        """The base names that have phases."""
        return {split_entry(name)[0] for name in self.phases}

    def axes(self, base: str, entries: Iterable[Labels]) -> Axes:
        """Return the dims of some entries. For a name that only the data use, they follow from the labels."""
        entries = [*entries, *self.entries.get(base, ())]
        axes: Axes = {}
        for index in dims_of(base, entries, [[dim] for dim in self.dims.get(base, ())], self.indices):
            axes[index + "_" * len(axes) * (index in axes)] = self.indices[index]
        return axes

    def abridged(self, names: Iterable[str]) -> str:
        """List names with each indexed one just once, and phases by their total."""
        totals = {phase: name for name, phases in self.phases.items() for phase in phases}
        bases = (split_entry(totals.get(name, name))[0] for name in names)
        return ", ".join(entry(base, self.dims.get(base, ())) for base in dict.fromkeys(bases))

    def lines(self) -> list[str]:
        """Write the lines that tell a model in written-out form of these groups and phases."""
        lines = [f"for {index} in {', '.join(labels)}" for index, labels in self.indices.items()]
        lines += [f"dims: {entry(base, dims)}" for base, dims in self.dims.items()]
        return lines + [f"phases: {phases[-1]}" for phases in self.phases.values()]


def dims_of(
    base: str, entries: Sequence[Labels], written: Sequence[Sequence[str]], indices: Indices
) -> tuple[str, ...]:
    """Choose for each position an index that has all its labels, if possible one that was `written` there."""
    if other := next((labels for labels in entries if len(labels) != len(entries[0])), None):
        raise ModelError(f"{entry(base, entries[0])} and {entry(base, other)} must have equally many labels.")
    dims: list[str] = []
    for k, used in enumerate(map(set, zip(*entries, strict=True))):
        if not (fitting := [index for index, labels in indices.items() if used <= set(labels)]):
            shown = ", ".join(dict.fromkeys(labels[k] for labels in entries))
            raise ModelError(f"{base!r} has the labels {shown[:200]} in one place, but no index has them all.")
        own = [index for index in fitting if k < len(written) and index in written[k]]
        dims.append(min(own or fitting, key=lambda index: (len(indices[index]), index in dims)))
    return tuple(dims)


def by_base(names: Iterable[str]) -> dict[str, list[Labels]]:
    """Gather the labels of the entries among some names."""
    found: dict[str, list[Labels]] = {}
    for base, labels in map(split_entry, names):
        if labels:
            found.setdefault(base, []).append(labels)
    return found


def declaring(names: Iterable[str]) -> list[str]:
    """Make up the indices for entries that come with none, as those in an SBML file do."""
    places = (place for entries in by_base(names).values() for place in zip(*entries, strict=False))
    labels = dict.fromkeys(", ".join(dict.fromkeys(place)) for place in places)
    return [f"for index{k} in {text}" for k, text in enumerate(labels, 1)]
