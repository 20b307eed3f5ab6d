"""An SRN's Ops under JAX, where the engine is a callback with derivatives of its own."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from pytensor.link.jax.dispatch import jax_funcify

from pymc_frem.bayes.ops import EngineOp, SRNCurvature, SRNLogp


def _callback(op: EngineOp) -> Any:
    """Return the Op as a function to the list of its outputs. While the gate is shut it needs no Python."""
    kinds = [jax.ShapeDtypeStruct(shape, np.float64) for shape in op.shapes]

    def in_python(*inputs: Any) -> list[np.ndarray]:
        # Under `vmap` JAX takes both branches, so the gate is looked at here too.
        return [np.asarray(output, float) for output in op.gated(*map(np.array, inputs))]

    def gated(rates: Any, value: Any, wanted: Any) -> Any:
        return jax.lax.cond(
            wanted > 0,
            lambda: jax.pure_callback(in_python, kinds, rates, value, wanted, vmap_method="sequential"),
            lambda: [jnp.zeros(shape) for shape in op.shapes],
        )

    return gated


@jax_funcify.register(SRNCurvature)
def _curvature(op: SRNCurvature, **_: Any) -> Any:
    call = _callback(op)

    @jax.custom_jvp
    def curvature(rates: Any, value: Any, wanted: Any) -> Any:
        return call(rates, value, wanted)[0]

    @curvature.defjvp
    def _tangent(inputs: Any, tangents: Any) -> Any:
        # JAX traces this for a second derivative, which never reads it. There is no third.
        return curvature(*inputs), jnp.full(op.shapes[0], jnp.nan) * tangents[0].sum()

    return curvature


@jax_funcify.register(SRNLogp)
def _logp(op: SRNLogp, **_: Any) -> Any:
    call = _callback(op)
    curvature = _curvature(SRNCurvature(op.design))

    @jax.custom_jvp
    def logp(rates: Any, value: Any, wanted: Any) -> tuple[Any, ...]:
        return tuple(call(rates, value, wanted))

    @logp.defjvp
    def _tangents(inputs: Any, tangents: Any) -> Any:
        outputs = logp(*inputs)
        change = tangents[0][op.design.row_of_term]
        # For a first derivative nothing reads this, and the compiler drops its callback.
        of_slope = (curvature(*inputs) * change[:, None]).sum(axis=2)
        return outputs, ((outputs[1] * change).sum(axis=1), of_slope, jnp.zeros(()))

    return logp
