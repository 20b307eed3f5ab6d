"""The PyTensor side of an SRN: its log-probability with a gradient, and its random variable, on both linkers."""

from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented, grad_undefined
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch import numba_funcify
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor.random.op import RandomVariable

from pymc_frem.bayes.design import Design


class SRNLogp(Op):
    """An Op from rates and counts to the exact log-probability's terms, their derivatives, and the error of their sum.

    The derivatives are an output, so that a value with its gradient is one call. Unless its last input is positive it
    gives zeros, and costs nothing.
    """

    __props__ = ("design",)

    def __init__(self, design: Design) -> None:
        self.design = design

    def make_node(self, rates: Any, value: Any, wanted: Any) -> Apply:
        n, parameters = len(self.design.row_of_term), len(self.design.series.parameters.names)
        inputs = [pt.cast(pt.as_tensor(rates), "float64"), pt.cast(pt.as_tensor(value), self.design.dtype)]
        if [variable.ndim for variable in inputs] != [2, 2]:
            raise ValueError("An SRN's log-probability takes one array of counts (intervals, species) at a time.")
        inputs.append(pt.cast(pt.as_tensor(wanted), "float64"))
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=shape) for shape in ((n,), (n, parameters), ())])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        rates, value, wanted = inputs
        found = self.design.evaluate(rates, value) if wanted > 0 else [np.zeros(own.type.shape) for own in node.outputs]
        for output, array in zip(outputs, found, strict=True):
            output[0] = array

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Chain the derivatives that the Op has already computed into the gradient in the rates."""
        rates, value, wanted = inputs
        # Ignoring these would make a Hessian silently zero.
        if not all(isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            return [grad_not_implemented(self, 0, rates), grad_undefined(self, 1, value), pt.zeros_like(wanted)]
        slopes = cotangents[0][:, None] * outputs[1]
        if self.design.options.per_path:
            gradient = pt.inc_subtensor(pt.zeros_like(rates)[self.design.row_of_term], slopes)
        else:
            gradient = slopes.sum(axis=0, keepdims=True)
        return [gradient, grad_undefined(self, 1, value), pt.zeros_like(wanted)]

    L_op = pullback  # its name in PyTensor 2


class SRNVariable(RandomVariable):
    """The random variable of an SRN. Its parameters are the rates, and counts that give the shape."""

    __props__ = (*RandomVariable.__props__, "design")
    name = "srn"
    signature = "(g,p),(n,s)->(n,s)"
    _print_name = ("SRN", "\\operatorname{SRN}")

    def __init__(self, *, design: Design, **props: Any) -> None:
        self.design = design
        super().__init__(**props | {"dtype": design.dtype})

    def rng_fn(self, rng: np.random.Generator, rates: np.ndarray, counts: np.ndarray, size: Any) -> np.ndarray:
        batch = np.broadcast_shapes(rates.shape[:-2], counts.shape[:-2]) if size is None else tuple(size)
        rates, drawn = np.broadcast_to(rates, batch + rates.shape[-2:]), np.empty(batch + counts.shape[-2:], self.dtype)
        for index in np.ndindex(batch):
            drawn[index] = self.design.simulate(rates[index], int(rng.integers(0, 2**62)))
        return drawn


# Neither form below is cached on disk, where it would outlive the design that it holds.
@numba_funcify.register(SRNLogp)
def _logp_in_numba(op: SRNLogp, node: Apply, **_: Any) -> Any:
    def evaluate(rates: np.ndarray, value: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        logp, slope, error = op.design.evaluate(rates, value)
        return np.ascontiguousarray(logp), np.ascontiguousarray(slope), float(error)

    @numba.njit
    def solve(rates: np.ndarray, value: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        with numba.objmode(logp="float64[::1]", slope="float64[:, ::1]", error="float64"):
            logp, slope, error = evaluate(rates, value)
        return logp, slope, np.array(error)

    terms, parameters = node.outputs[1].type.shape

    @numba.njit
    def call(rates: np.ndarray, value: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if wanted.item() > 0:
            return solve(rates, value)
        return np.zeros(terms), np.zeros((terms, parameters)), np.array(0.0)

    return call


@numba_core_rv_funcify.register(SRNVariable)
def _draw_in_numba(op: SRNVariable, node: Apply) -> tuple[Any, None]:
    def simulate(rates: np.ndarray, entropy: Any) -> np.ndarray:
        return np.ascontiguousarray(op.design.simulate(rates, entropy), float)

    @numba.njit
    def draw(rng: np.random.Generator, rates: np.ndarray, counts: np.ndarray) -> np.ndarray:
        entropy, own = rng.integers(0, 2**62), rates.copy()
        with numba.objmode(drawn="float64[:, ::1]"):
            drawn = simulate(own, entropy)
        return drawn.astype(counts.dtype)

    return draw, None
