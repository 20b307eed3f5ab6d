"""A model's expressions as plain functions of one vector, which holds the entries of its free variables."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_frem._errors import ModelError
from pymc_frem.bayes.graphs import UNCOMPILED, srns_of


def is_random(expression: Any, given: Sequence[Any] = ()) -> bool:
    """Tell whether an expression is still random once some variables are `given`."""
    return any(isinstance(variable.type, RandomType) for variable in ancestors([expression], blockers=given))


def axes_of(model: Any, name: str, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """Return the dims of a variable with their labels, as a result of `pm.sample` would have them."""
    dims = (model.named_vars_to_dims.get(name) or [None] * len(shape))[: len(shape)]  # a log-probability may have fewer
    found = {}
    for k, (dim, size) in enumerate(zip(dims, shape, strict=True)):
        labels = model.coords.get(dim)
        found[dim or f"{name}_dim_{k}"] = np.arange(size) if labels is None else _as_labels(labels)
    return found


def _as_labels(labels: Sequence[Any]) -> np.ndarray:
    import pandas as pd

    index = pd.Index(list(labels), tupleize_cols=False)
    return np.array([str(label) for label in labels]) if index.values.dtype.kind == "O" else np.asarray(index)


def labels_of(model: Any, name: str, shape: tuple[int, ...]) -> list[str]:
    """Name each entry of a variable, as `summary` does for a posterior."""
    entries = itertools.product(*axes_of(model, name, shape).values())
    return [f"{name}[{', '.join(map(str, entry))}]" if entry else name for entry in entries]


class Expressions:
    """The `outputs` and the log-probabilities of the `observed` variables, from the entries of the `variables`.

    Any other observed variable stands for its data. Nothing is compiled, since engines take nearly all of the time.
    """

    def __init__(
        self,
        model: Any,
        variables: Sequence[Any],
        shapes: Sequence[tuple[int, ...]],
        outputs: Sequence[Any],
        observed: Sequence[Any] = (),
    ) -> None:
        inputs = [variable.type() for variable in variables]
        data = {own: pt.cast(model.rvs_to_values[own], own.dtype) for own in model.observed_RVs}
        known = data | dict(zip(variables, inputs, strict=True))
        found = list(clone_replace(list(outputs), known, rebuild_strict=False))
        for own in observed:
            others = {key: value for key, value in known.items() if key is not own}
            found.append(pm.logp(clone_replace(own, others, rebuild_strict=False), data[own], warn_rvs=False))
        if any(map(is_random, found)):
            raise ModelError(
                "The likelihood depends on random numbers that are no variable of the model, such as a minibatch or "
                "a `.dist()`, so it has no fixed maximum."
            )
        self._function = pytensor.function(inputs, found, mode=UNCOMPILED, on_unused_input="ignore")
        self._kinds = [(shape, own.dtype) for shape, own in zip(shapes, inputs, strict=True)]
        self._cuts = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1]

    def __call__(self, numbers: np.ndarray) -> list[np.ndarray] | None:
        """Evaluate them all, or return None if a distribution or an operation rejects these `numbers`."""
        parts = zip(np.split(numbers, self._cuts), self._kinds, strict=True)
        try:
            with np.errstate(all="ignore"):
                return self._function(*(part.reshape(shape).astype(dtype) for part, (shape, dtype) in parts))
        except (ParameterValueError, np.linalg.LinAlgError):
            return None


def interval_dims(model: Any) -> dict[str, tuple[str, np.ndarray]]:
    """Return the dim of each SRN's intervals, with its labels."""
    shapes = {srn.name: srn.owner.op.design.observed.shape for srn in srns_of(model)}
    return {name: next(iter(axes_of(model, name, shape).items())) for name, shape in shapes.items()}
