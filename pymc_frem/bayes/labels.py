"""Which path each entry of a rate belongs to.

PyMC keeps dims only for named variables, and its arithmetic goes by position. So the labels are followed from those
variables through the rate's graph, one axis at a time.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import constant_fold
from pytensor.graph.traversal import toposort
from pytensor.graph.utils import MissingInputError
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Shape

from pymc_frem._errors import ModelError, warn
from pymc_frem.bayes.graphs import current_array
from pymc_frem.tables.table import listed

# Ops are known by name, as some have other homes or are absent in different versions of PyTensor.
_KEEPING = {"ViewOp", "DeepCopyOp", "SpecifyShape", "CheckAndRaise", "CumOp", "TensorFromXTensor"}
_KEEPING |= {"Softmax", "LogSoftmax", "IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}
_INDEXING = {"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"}


@dataclass(frozen=True)
class _Axis:
    """What is known of the order along one axis of a tensor. `doubt` says why it is unsure, if it is."""

    dim: str = ""
    labels: tuple[str, ...] | None = None
    indexed: bool = False  # the user has chosen this order
    doubt: str = ""


_Axes = tuple[_Axis, ...]
_PLAIN = _Axis()


def _keys(labels: Iterable[Any]) -> tuple[str, ...]:
    """Make labels comparable: as text, and as numbers where that confuses none, since readers turn "1" into 1."""
    texts = tuple(" ".join(str(label).removesuffix(" 00:00:00").split()) for label in labels)
    try:
        numbers = tuple(repr(float(text)) for text in texts)
    except ValueError:
        return texts
    return numbers if len(set(numbers)) == len(set(texts)) else texts


class _Reader:
    """A walk through a rate's graph that finds the labels along each axis of each variable."""

    def __init__(self, model: Any, paths: np.ndarray) -> None:
        self._model = model.root
        self._paths = _keys(paths.tolist())
        self._axes: dict[Any, _Axes] = {}
        self._aligned: dict[Any, Any] = {}  # for an expression that mixes orders: the same, with each part sorted

    def axis_of(self, dim: Any, labels: Sequence[Any] | None) -> _Axis:
        """Describe a dim, with a doubt if its labels look as if they were meant for the paths but are not theirs."""
        if labels is None:
            return _PLAIN
        axis = _Axis(str(dim), _keys(labels))
        if self.matches(axis) or len(labels) != len(self._paths):
            return axis
        try:
            rising = list(labels) == sorted(labels)
        except TypeError:
            rising = False
        counting = axis.labels == _keys(range(len(labels)))
        if counting or (rising and not set(axis.labels or ()) & set(self._paths)):  # these only number the entries
            return axis
        return replace(axis, doubt=f"the labels of its dim {dim!r} are not those of the paths")

    def matches(self, axis: _Axis) -> bool:
        """Tell whether the axis has a label for every path, and none twice."""
        labels = axis.labels or ()
        return len(set(labels)) == len(labels) and set(labels) >= set(self._paths)

    def _shuffled(self, axis: _Axis) -> bool:
        return self.matches(axis) and axis.labels != self._paths

    def in_order(self, vector: Any, axis: _Axis) -> Any:
        """Put `vector` in the order of the paths, unless the user's own index chose its order."""
        if vector in self._aligned:
            return self._aligned[vector]
        if axis.indexed or not self._shuffled(axis):
            return vector
        place = {label: k for k, label in enumerate(axis.labels or ())}
        return vector[np.array([place[label] for label in self._paths])]

    def doubt(self, vector: Any, axis: _Axis) -> str:
        """Say why the order of `vector` is unsure, or return "" if it is sure."""
        if axis.indexed and self._shuffled(axis):
            return f"its index gives paths the entries that the dim {axis.dim!r} labels as other paths"
        return "" if vector in self._aligned else axis.doubt

    def read(self, vector: Any) -> _Axis:
        """Follow the labels through the graph of `vector`, and return its axis."""
        for node in toposort([vector]):
            for output in node.outputs:
                if getattr(output, "ndim", 0):
                    self._axes[output] = self._declared(output, self._inferred(node, output))
        return self._of(vector)[0]

    def _of(self, variable: Any) -> _Axes:
        if variable not in self._axes:
            self._axes[variable] = self._declared(variable, (_PLAIN,) * getattr(variable, "ndim", 0))
        return self._axes[variable]

    def _declared(self, variable: Any, inferred: _Axes) -> _Axes:
        """A variable's own dims hold, unless what it is made of says otherwise."""
        named = self._model.named_vars.get(variable.name) is variable
        dims = getattr(variable.type, "dims", self._model.named_vars_to_dims.get(variable.name) if named else None)
        if named:  # the trace records it as it stands, so its parts must stay where they are
            self._aligned.pop(variable, None)
        if dims is None or len(dims) != len(inferred):
            return inferred
        axes = []
        for dim, guessed in zip(dims, inferred, strict=True):
            declared = self.axis_of(dim, self._model.coords.get(dim))
            if not self.matches(declared):
                declared = guessed if self.matches(guessed) or declared.labels is None else declared
            elif self.matches(guessed) and guessed.labels != declared.labels:
                doubt = f"{variable.name!r} has the dim {dim!r}, but is made of entries in another order"
                declared = replace(guessed if guessed.indexed else declared, doubt=doubt)
            elif self.matches(guessed):
                declared = replace(declared, doubt=guessed.doubt)
            axes.append(declared)
        return tuple(axes)

    def _inferred(self, node: Any, output: Any) -> _Axes:
        """Work out the axes of a node's `output` from those of its inputs."""
        op = node.op
        inputs = [self._of(variable) for variable in node.inputs]
        ndim = output.ndim
        kinds = {kind.__name__ for kind in type(op).__mro__}
        if hasattr(output.type, "dims"):
            return self._by_name(node, output)
        if isinstance(op, Shape):
            return (_PLAIN,)
        if kinds & _KEEPING:
            return inputs[0]
        if isinstance(op, DimShuffle):
            return tuple(_PLAIN if k == "x" else inputs[0][k] for k in op.new_order)
        if isinstance(op, CAReduce):
            return tuple(axis for k, axis in enumerate(inputs[0]) if k not in op.axis)
        if isinstance(op, Elemwise):
            self._align(node, output)
            return self._broadcast(inputs, ndim)
        if isinstance(op, Alloc):
            return self._broadcast(inputs[:1], ndim)
        if isinstance(op, RandomVariable) and not any(op.ndims_params) and not op.ndim_supp:
            return self._broadcast([self._of(parameter) for parameter in op.dist_params(node)], ndim)
        if isinstance(getattr(op, "core_op", op), Dot) and max(map(len, inputs)) <= 2:
            return inputs[0][:-1] + inputs[1][1:]
        if kinds & _INDEXING and (axes := self._picked(node, inputs)) is not None:
            return axes
        for axis in (axis for axes in inputs for axis in axes):
            if axis.doubt or self._shuffled(axis):
                doubt = (
                    axis.doubt or f"the labels of the dim {axis.dim!r} cannot be followed through {type(op).__name__}"
                )
                return (_Axis(doubt=doubt),) * ndim
        return (_PLAIN,) * ndim

    def _by_name(self, node: Any, output: Any) -> _Axes:
        """The variables of `pymc.dims` know their dims, but keep a dim's name when an index reorders it."""
        axes = []
        for dim in output.type.dims:
            parts = [self._of(x)[x.type.dims.index(dim)] for x in node.inputs if dim in getattr(x.type, "dims", ())]
            axis = next((part for part in parts if part.doubt), _PLAIN)
            if type(node.op).__name__ == "Index" and node.inputs[0].type.dims == (dim,) and self._shuffled(parts[0]):
                axis = replace(parts[0], labels=self._paths, indexed=True, doubt=f"an index acts on its dim {dim!r}")
            axes.append(axis)
        return tuple(axes)

    def _broadcast(self, inputs: Sequence[_Axes], ndim: int) -> _Axes:
        padded = [(_PLAIN,) * (ndim - len(axes)) + axes for axes in inputs]
        return tuple(self._joined([axes[k] for axes in padded]) for k in range(ndim))

    def _joined(self, parts: Sequence[_Axis]) -> _Axis:
        """Parts without the paths' labels are in the order of those that have them."""
        known = sorted(filter(self.matches, parts), key=lambda axis: (not axis.doubt, axis.indexed))
        if not known:
            return next((axis for axis in parts if axis.doubt), _PLAIN)
        if other := next((axis for axis in known if axis.labels != known[0].labels), None):
            doubt = f"it combines the dims {known[0].dim!r} and {other.dim!r} by position, and their orders differ"
            return replace(known[0], doubt=doubt)
        return known[0]

    def _align(self, node: Any, output: Any) -> None:
        """Where labelled vectors in different orders meet, each is sorted first."""
        if output.ndim != 1:
            return
        parts = {x: self._of(x)[0] for x in node.inputs if x.type.shape != (1,)}
        mixed = len({axis.labels for axis in parts.values()}) > 1 or any(x in self._aligned for x in parts)
        if mixed and all(self.matches(axis) and not self.doubt(x, axis) for x, axis in parts.items()):
            inputs = [self.in_order(x, parts[x]) if x in parts else x for x in node.inputs]
            self._aligned[output] = node.op.make_node(*inputs).outputs[output.index]

    def _picked(self, node: Any, inputs: Sequence[_Axes]) -> _Axes | None:
        """The index is applied to each labelled axis's positions, to see where they go. None if that fails."""
        source, *indices = node.inputs
        axes = [_PLAIN] * node.outputs[0].ndim
        indexers = [index for index in inputs[1:] if index]
        if source.ndim == 1 and [len(index) for index in indexers] == [len(axes)]:
            axes = list(indexers[0])  # as in `mean[group]`, where `group` has an entry for each path
        for k, axis in enumerate(inputs[0]):
            if not (axis.doubt or self.matches(axis)):
                continue
            if axis.labels is None or (places := _places(node.op, source, indices, inputs[0], k)) is None:
                return None
            moving = [j for j in range(places.ndim) if np.diff(places, axis=j).any()]
            if len(moving) > 1:
                return None
            for j in moving:
                order = np.moveaxis(places, j, 0).reshape(places.shape[j], -1)[:, 0]
                labels = tuple(axis.labels[place] for place in order)
                picked = axis if labels == axis.labels else _Axis(axis.dim, labels, indexed=True)
                if picked is axis or self.matches(picked):
                    axes[j] = self._joined([picked, axes[j]]) if self.matches(axes[j]) else picked
                    if picked.indexed and axes[j].doubt:
                        axes[j] = replace(picked, doubt=axes[j].doubt)
        return tuple(axes)


def _places(op: Any, source: Any, indices: Sequence[Any], axes: _Axes, k: int) -> np.ndarray | None:
    """Return the position along axis `k` of `source` that each indexed entry came from, or None if unknown."""
    shape = [
        size if axis.labels is None else len(axis.labels) for axis, size in zip(axes, source.type.shape, strict=True)
    ]
    if None in shape:
        return None
    try:
        return current_array(op.make_node(pt.constant(np.indices(shape)[k]), *indices).outputs[0])
    except (IndexError, ValueError, MissingInputError):
        return None


def by_path(name: str, given: Any, vector: Any, paths: np.ndarray, model: Any) -> Any:
    """Put `vector`, the tensor of the rate `given`, in the order of the `paths` as far as its labels tell."""
    reader = _Reader(model, paths)
    if hasattr(given, "coords") and hasattr(given, "indexes"):  # a DataArray
        (dim,) = given.dims
        candidates = [reader.axis_of(key, c.values.tolist()) for key, c in given.coords.items() if c.dims == (dim,)]
        candidates.sort(key=lambda axis: (not reader.matches(axis), axis.dim != dim))
        axis = candidates[0] if candidates else _PLAIN
    else:
        axis = reader.read(vector)
    if (doubt := reader.doubt(vector, axis)) and len(paths) > 1:
        by_label = reader.matches(axis) and not axis.indexed
        warn(
            f"It cannot be told which path each entry of the rate {name!r} belongs to, as {doubt}. The entries are "
            f"taken to be in the order of {f'the dim {axis.dim!r}' if by_label else 'the sorted paths'}. To be sure, "
            "give all its parts one dim whose labels are the paths', or pass a dict from each path to its rate.",
            UserWarning,
        )
    return reader.in_order(vector, axis)


def in_order_of(
    tensor: Any, k: int, every: Sequence[str], used: Sequence[str], model: Any
) -> tuple[Any, Sequence[str]]:
    """Return a tensor and the groups' labels along its axis `k`, which has `every` label or just those `used`."""
    reader = _Reader(model, np.array(used))
    reader.read(tensor)
    axis = reader._of(tensor)[k]
    if axis.doubt or (axis.indexed and reader.doubt(tensor, axis)):
        doubt = reader.doubt(tensor, axis) or axis.doubt
        raise ModelError(f"the groups are {listed(used)}, but {doubt.replace('paths', 'groups')}")
    if reader.matches(axis) and not axis.indexed:
        if tensor.ndim == 1:
            return reader.in_order(tensor, axis), used
        places = [(axis.labels or ()).index(key) for key in _keys(used)]
        return tensor[(slice(None),) * k + (np.array(places),)], used
    if axis.labels is not None and not axis.indexed and axis.labels != _keys(range(len(axis.labels))):
        raise ModelError(f"the labels of the dim {axis.dim!r} are not those of the groups, {listed(used)}")
    [length] = constant_fold([tensor.shape[k]], raise_not_constant=False)
    if (found := current_array(pt.as_tensor(length))) is None:
        raise ModelError("the variable's length is not known. Give it a dim with the groups' labels")
    size = int(found)
    if size not in (len(every), len(used)):
        raise ModelError(f"there are {size} values for the {len(used)} labels {listed(used)}")
    return tensor, every if size == len(every) else used
