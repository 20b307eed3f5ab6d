"""The text of a measure, a noise or a start, written out for the one entry that it describes."""

import re
from collections.abc import Sequence
from functools import partial
from itertools import takewhile
from typing import Any

from pymc_frem._errors import ModelError
from pymc_frem.data.distributions import ByPath, read_distribution
from pymc_frem.data.noise import Misclassification, Noise
from pymc_frem.network.expression import NAME
from pymc_frem.network.groups import Groups
from pymc_frem.network.indices import Binding, read_template, total
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.network.spreading import among
from pymc_frem.tables.entries import entry, split_entry

_NAME = re.compile(rf"(?<![\w.])(?>{NAME})(?!\s*\()")  # but no function's, and no exponent


def written_for(network: ReactionNetwork, value: Any, name: str, binding: Binding) -> Any:
    """Write out the text in a measure, a noise or a start, for the entry `name`."""
    write = partial(written_for, network, name=name, binding=binding)
    if isinstance(value, str):
        return _text(network, value, name, binding)
    if isinstance(value, Noise) and not isinstance(value, Misclassification):
        return type(value)(*map(write, value._fields.values()))
    if isinstance(value, ByPath):
        distinct = {prior: read_distribution(name, write(prior)) for prior in set(value.priors.values())}
        return ByPath({label: distinct[prior] for label, prior in value.priors.items()})
    return write(value.text) if isinstance(getattr(value, "text", None), str) else value


def _text(network: ReactionNetwork, text: str, name: str, binding: Binding) -> str:
    groups = network._groups
    template = read_template(text, groups.indices, groups.phased)
    positions = {}
    for index, label in _labels_for(groups, list(template.free), name, binding).items():
        if label is None:
            raise ModelError(f"the index {index!r} of {text[:80]!r} must stand in the key too, or in a sum")
        positions[index] = groups.indices[index].index(label)
        if positions[index] not in template.free[index]:
            raise ModelError(f"in {text[:80]!r} the index {index!r} runs off the end at {label!r}")
    return _NAME.sub(lambda found: _meaning(network, found[0], name, binding), template.fill(positions))


def _labels_for(groups: Groups, indices: Sequence[str], name: str, binding: Binding) -> dict[str, str | None]:
    """Return the label that each index has at the entry `name`, or None.

    An index that the key does not have takes a label of the entry that is left over, if that is unambiguous.
    """
    labels = {index: groups.indices[index][binding[index]] if index in binding else None for index in indices}
    left = list(split_entry(name)[1])
    for label in labels.values():
        if label in left:
            left.remove(str(label))
    pairs = [(index, x) for index in indices for x in left if index not in binding and x in groups.indices[index]]
    if any(len(set(side)) < len(side) for side in zip(*pairs, strict=True)):
        raise ModelError(f"it is not clear which of the indices {', '.join(indices)} goes with {name}; write them out")
    return labels | dict(pairs)


def _meaning(network: ReactionNetwork, found: str, name: str, binding: Binding) -> str:
    """A bare name means its entry in the group of `name`, and a bare species the total over any other groups."""
    groups = network._groups
    base, own = split_entry(found)
    if found in network.constants or found in network._named:
        return found
    if own and base not in groups.entries:
        if base in network.constants:  # which no line indexes, so it is one for all
            return base
        if base in (*network.species, *network.parameters, *network._declared.conditions):
            raise ModelError(f"{found} is an entry, but the model has {base!r} without an index. Give it one there too")
    if own or base not in groups.entries:
        return name if found == split_entry(name)[0] else found
    dims = groups.dims[base]
    wanted = _labels_for(groups, dims, name, binding)
    entries = [
        entry(base, labels)
        for labels in groups.entries[base]
        if all(wanted[dim] in (None, label) for dim, label in zip(dims, labels, strict=True))
    ]
    if any(reaction.label in entries for reaction in network._reactions):  # `fired` adds up over the last indices
        partly = entry(base, [str(wanted[dim]) for dim in takewhile(wanted.get, dims)])
        if among(partly, (entry(base, labels) for labels in groups.entries[base])) == entries:
            return partly
    if not entries or (None in wanted.values() and not set(entries) <= {*network.species, *groups.phases}):
        raise ModelError(f"it is not clear which entry of {entry(base, dims)} is meant by {base!r}")
    return total(entries) if entries[1:] else entries[0]
