"""An SRN's Ops under numba, from which they call back into Python.

No form is cached on disk, where it would outlive the design that it holds.
"""

from typing import Any

import numba
import numpy as np
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch import numba_funcify
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify

from pymc_frem.bayes.ops import EngineOp, Simulated, SRNCurvature, SRNLogp


def _flat(op: EngineOp) -> Any:
    """Return the Op as a function to one vector of all its outputs. While the gate is shut it needs no Python."""
    size = sum(int(np.prod(shape)) for shape in op.shapes)

    def solve(rates: np.ndarray, value: np.ndarray) -> np.ndarray:
        return np.concatenate([np.ravel(output) for output in op.solve(rates, value)], dtype=float)

    @numba.njit
    def in_python(rates: np.ndarray, value: np.ndarray) -> np.ndarray:
        with numba.objmode(outputs="float64[::1]"):
            outputs = solve(rates, value)
        return outputs

    @numba.njit
    def gated(rates: np.ndarray, value: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        return in_python(rates, value) if wanted.item() > 0 else np.zeros(size)

    return gated


@numba_funcify.register(SRNLogp)
def _logp(op: SRNLogp, node: Apply, **_: Any) -> Any:
    flat = _flat(op)
    terms, parameters = op.shapes[1]

    @numba.njit
    def call(rates: np.ndarray, value: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        outputs = flat(rates, value, wanted)
        return outputs[:terms], outputs[terms:-1].reshape((terms, parameters)), np.array(outputs[-1])

    return call


@numba_funcify.register(SRNCurvature)
def _curvature(op: SRNCurvature, node: Apply, **_: Any) -> Any:
    flat = _flat(op)
    (shape,) = op.shapes

    @numba.njit
    def call(rates: np.ndarray, value: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        return flat(rates, value, wanted).reshape(shape)

    return call


@numba_core_rv_funcify.register(Simulated)
def _draw(op: Simulated, node: Apply) -> tuple[Any, None]:
    def simulate(rates: np.ndarray, entropy: Any) -> np.ndarray:
        return np.ascontiguousarray(op.design.simulate(rates, entropy), float).ravel()

    @numba.njit
    def draw(rng: np.random.Generator, rates: np.ndarray, counts: np.ndarray) -> np.ndarray:
        entropy = rng.integers(0, 2**62)
        copied = rates.copy()
        with numba.objmode(drawn="float64[::1]"):
            drawn = simulate(copied, entropy)
        return drawn.astype(counts.dtype).reshape(counts.shape)

    return draw, None
