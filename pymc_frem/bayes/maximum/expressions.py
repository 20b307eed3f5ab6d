"""A model's expressions as plain functions of one vector, which holds the entries of its free variables."""

import copy
import itertools
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.replace import clone_replace

from pymc_frem._errors import ModelError
from pymc_frem._workers import Seed
from pymc_frem.bayes.graphs import UNCOMPILED, current_array, is_random, srns_of, unravel


def axes_of(model: Any, name: str, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """Return the dims of a variable with their labels, as a result of `pm.sample` would have them."""
    dims = (model.named_vars_to_dims.get(name) or [None] * len(shape))[: len(shape)]  # a log-probability may have fewer
    axes_by_dim = {}
    for k, (dim, size) in enumerate(zip(dims, shape, strict=True)):
        labels = model.coords.get(dim)
        axes_by_dim[dim or f"{name}_dim_{k}"] = np.arange(size) if labels is None else _as_labels(labels)
    return axes_by_dim


def _as_labels(labels: Sequence[Any]) -> np.ndarray:
    index = pd.Index(list(labels), tupleize_cols=False)
    return np.array([str(label) for label in labels]) if index.values.dtype.kind == "O" else np.asarray(index)


def labelled(model: Any, name: str, values: np.ndarray, **leading: np.ndarray) -> xr.DataArray:
    """Give a variable's `values` the model's dims, after any `leading` ones."""
    axes = leading | axes_of(model, name, values.shape[len(leading) :])
    return xr.DataArray(values, axes, list(axes))


def by_variable(model: Any, variables: Sequence[Any], draws: Sequence[np.ndarray]) -> dict[str, xr.DataArray]:
    """Label each variable's `draws` (draws, ...) as those of one chain."""
    return {
        variable.name: labelled(model, variable.name, values[None], chain=np.arange(1), draw=np.arange(len(values)))
        for variable, values in zip(variables, draws, strict=True)
    }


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
        data = {observed: pt.cast(model.rvs_to_values[observed], observed.dtype) for observed in model.observed_RVs}
        known = data | dict(zip(variables, inputs, strict=True))
        graphs = list(clone_replace(list(outputs), known, rebuild_strict=False))
        seen = [data[variable].type() for variable in observed]
        self._variables = []
        for variable, value in zip(observed, seen, strict=True):
            others = {key: replacement for key, replacement in known.items() if key is not variable}
            self._variables.append(clone_replace(variable, others, rebuild_strict=False))
            graphs.append(pm.logp(self._variables[-1], value, warn_rvs=False))
        if any(map(is_random, graphs)):
            raise ModelError(
                "The likelihood depends on random numbers that are no variable of the model, such as a minibatch or "
                "a `.dist()`, so it has no fixed maximum."
            )
        self._inputs = inputs
        self._data = [np.asarray(current_array(data[variable]), variable.dtype) for variable in observed]
        self._function = pytensor.function([*inputs, *seen], graphs, mode=UNCOMPILED, on_unused_input="ignore")
        self._lock = threading.Lock()  # a PyTensor function keeps its arguments in itself
        self._shapes = shapes

    def _arguments(self, numbers: np.ndarray) -> list[np.ndarray]:
        parts = zip(unravel(numbers, self._shapes), self._inputs, strict=True)
        return [part.astype(variable.dtype) for part, variable in parts]

    def with_data(self, data: list[np.ndarray]) -> "Expressions":
        """Return the same expressions with other `data` for the `observed` variables."""
        other = copy.copy(self)
        other._data = data
        return other

    def draw(self, numbers: np.ndarray, count: int, seed: Seed) -> list[list[np.ndarray]]:
        """Draw so many sets of data for the `observed` variables, at these `numbers`."""
        options = {"random_seed": int(seed.keys(1)[0]), "mode": UNCOMPILED, "on_unused_input": "ignore"}
        function = pm.compile(self._inputs, self._variables, **options)
        try:
            return [function(*self._arguments(numbers)) for _ in range(count)]
        except NotImplementedError:
            raise ModelError("New data cannot be simulated, as an observed variable has no way to be drawn.") from None

    def __call__(self, numbers: np.ndarray) -> list[np.ndarray] | None:
        """Evaluate them all, or return None if a distribution or an operation rejects these `numbers`."""
        try:
            with self._lock, np.errstate(all="ignore"):
                return self._function(*self._arguments(numbers), *self._data)
        except (ParameterValueError, np.linalg.LinAlgError):
            return None

    def at_each(self, draws: np.ndarray, blank: float | None) -> list[np.ndarray] | None:
        """Evaluate them with a first axis for the `draws`, and with `blank` for any draw that is rejected.

        None means that all are rejected, or that one is and there is no `blank`.
        """
        rows = [self(numbers) for numbers in draws]
        valid = [row for row in rows if row is not None]
        if not valid or (blank is None and len(valid) < len(rows)):
            return None
        blanks = [np.full(output.shape, blank) for output in valid[0]]
        return [np.array(output) for output in zip(*(row or blanks for row in rows), strict=True)]


def interval_dims(model: Any) -> dict[str, tuple[str, np.ndarray]]:
    """Return the dim of each SRN's intervals, with its labels."""
    shapes = {srn.name: srn.owner.op.design.observed.shape for srn in srns_of(model)}
    return {name: next(iter(axes_of(model, name, shape).items())) for name, shape in shapes.items()}
