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

from pymc_frem._errors import ModelError
from pymc_frem.bayes.design import Design
from pymc_frem.bayes.hidden import HiddenDesign


class SRNLogp(Op):
    """An Op from rates and counts to the log-probability's terms, their derivatives, and the error of their sum.

    The derivatives are an output, so that a value with its gradient is one call.
    """

    __props__ = ("design",)

    def __init__(self, design: Design | HiddenDesign) -> None:
        self.design = design

    def make_node(self, rates: Any, value: Any) -> Apply:
        n, parameters = len(self.design.row_of_term), len(self.design.series.parameters.names)
        inputs = [pt.cast(pt.as_tensor(rates), "float64"), pt.cast(pt.as_tensor(value), self.design.dtype)]
        if [variable.ndim for variable in inputs] != [2, 2]:
            raise ValueError("An SRN's log-probability takes one array of counts (intervals, species) at a time.")
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=shape) for shape in ((n,), (n, parameters), ())])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        for output, array in zip(outputs, self.design.evaluate(*inputs), strict=True):
            output[0] = array

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Chain the derivatives that the Op has already computed into the gradient in the rates."""
        rates, value = inputs
        if self.design.likelihood == "filter":
            # Were the gradient merely missing, PyMC would fall back on a sampler that takes the estimate as exact.
            raise ModelError(
                "NUTS needs a gradient. With hidden or noisy counts only the exact likelihood has one, and this SRN "
                "uses a particle filter. Sample with `pm.sample(step=pf.PseudoMarginal())`, which is exact, or try "
                "likelihood='exact' if the states are not too many."
            )
        if self.design.likelihood == "paths":
            raise ModelError(
                "NUTS needs a gradient. With a parameter inside a law's function of the counts only the exact "
                "likelihood has one, and this SRN uses fresh paths. Sample with `pm.sample(step=pf.PseudoMarginal())`, "
                "which is exact, or try likelihood='exact' if the states are not too many."
            )
        # Ignoring these would make a Hessian silently zero.
        if not all(isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            return [grad_not_implemented(self, 0, rates), grad_undefined(self, 1, value)]
        slopes = cotangents[0][:, None] * outputs[1]
        if self.design.options.per_path:
            gradient = pt.inc_subtensor(pt.zeros_like(rates)[self.design.row_of_term], slopes)
        else:
            gradient = slopes.sum(axis=0, keepdims=True)
        return [gradient, grad_undefined(self, 1, value)]

    L_op = pullback  # its name in PyTensor 2


class SRNVariable(RandomVariable):
    """The random variable of an SRN. Its parameters are the rates, and counts that give the shape."""

    __props__ = (*RandomVariable.__props__, "design")
    name = "srn"
    signature = "(g,p),(n,s)->(n,s)"
    _print_name = ("SRN", "\\operatorname{SRN}")

    def __init__(self, *, design: Design | HiddenDesign, **props: Any) -> None:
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
    def call(rates: np.ndarray, value: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        with numba.objmode(logp="float64[::1]", slope="float64[:, ::1]", error="float64"):
            logp, slope, error = evaluate(rates, value)
        return logp, slope, np.array(error)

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
