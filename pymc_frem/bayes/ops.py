"""The PyTensor side of an SRN: its exact log-probability with two derivatives, and its random variable."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented, grad_undefined
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor.random.op import RandomVariable

from pymc_frem.bayes.design import Design


class EngineOp(Op):
    """An Op that calls the exact engine on rates and counts. Unless its last input is positive it gives zeros."""

    __props__ = ("design",)
    ranks: tuple[int, ...]  # of its outputs, whose shapes are the first so many of (terms, parameters, parameters)

    def __init__(self, design: Design) -> None:
        self.design = design
        size = len(design.row_of_term), *[len(design.series.parameters.names)] * 2
        self.shapes = [size[:rank] for rank in self.ranks]

    def solve(self, rates: np.ndarray, value: np.ndarray) -> Sequence[np.ndarray]:
        raise NotImplementedError

    def gated(self, rates: np.ndarray, value: np.ndarray, wanted: np.ndarray) -> Sequence[np.ndarray]:
        return self.solve(rates, value) if wanted > 0 else [np.zeros(shape) for shape in self.shapes]

    def make_node(self, rates: Any, value: Any, wanted: Any) -> Apply:
        inputs = [pt.cast(pt.as_tensor(rates), "float64"), pt.cast(pt.as_tensor(value), self.design.dtype)]
        if [variable.ndim for variable in inputs] != [2, 2]:
            raise ValueError("An SRN's log-probability takes one array of counts (intervals, species) at a time.")
        inputs.append(pt.cast(pt.as_tensor(wanted), "float64"))
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=shape) for shape in self.shapes])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        for output, array in zip(outputs, self.gated(*inputs), strict=True):
            output[0] = array


class SRNCurvature(EngineOp):
    """The second derivatives (terms, parameters, parameters) of each term in its own rates. It has no gradient."""

    ranks = (3,)

    def solve(self, rates: np.ndarray, value: np.ndarray) -> Sequence[np.ndarray]:
        return [self.design.curvature(rates, value)]


class SRNLogp(EngineOp):
    """The exact log-probability's terms, their derivatives, and the error of their sum.

    The derivatives are an output, so that a value with its gradient is one call.
    """

    ranks = (1, 2, 0)

    def solve(self, rates: np.ndarray, value: np.ndarray) -> Sequence[np.ndarray]:
        return self.design.evaluate(rates, value)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Chain the derivatives that the Op has already computed, or their own, into the gradient in the rates."""
        rates, value, wanted = inputs
        of_logp, of_slope, of_error = (
            None if isinstance(cotangent.type, DisconnectedType) else cotangent for cotangent in cotangents
        )
        others = grad_undefined(self, 1, value), pt.zeros_like(wanted)
        if of_error is not None:
            return [grad_not_implemented(self, 0, rates), *others]
        parts = [] if of_logp is None else [of_logp[:, None] * outputs[1]]
        if of_slope is not None:
            parts.append((of_slope[..., None] * SRNCurvature(self.design)(*inputs)).sum(axis=1))
        slopes = pt.add(*parts) if len(parts) > 1 else parts[0]
        if self.design.options.per_path:
            return [pt.inc_subtensor(pt.zeros_like(rates)[self.design.row_of_term], slopes), *others]
        return [slopes.sum(axis=0, keepdims=True), *others]

    L_op = pullback  # its name in PyTensor 2


class Simulated(RandomVariable):
    """A random variable that its `design` simulates. Its parameters are the rates, and counts that give the shape."""

    __props__ = (*RandomVariable.__props__, "design")
    name = "srn"
    signature = "(g,p),(n,s)->(n,s)"
    _print_name = ("SRN", "\\operatorname{SRN}")

    def __init__(self, *, design: Any, **props: Any) -> None:
        self.design = design
        super().__init__(**props | {"dtype": design.dtype})

    def rng_fn(self, rng: np.random.Generator, rates: np.ndarray, counts: np.ndarray, size: Any) -> np.ndarray:
        outer = counts.shape[: -self.ndim_supp]
        shape = counts.shape[-self.ndim_supp :]
        batch = np.broadcast_shapes(rates.shape[:-2], outer) if size is None else tuple(size)
        rates = np.broadcast_to(rates, batch + rates.shape[-2:])
        drawn = np.empty(batch + shape, self.dtype)
        for index in np.ndindex(batch):
            drawn[index] = self.design.simulate(rates[index], int(rng.integers(0, 2**62))).reshape(shape)
        return drawn


class SRNVariable(Simulated):
    """The random variable of an SRN with data."""

    design: Design
