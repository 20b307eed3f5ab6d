"""The forms of an SRN's Ops on PyTensor's other linkers. Importing this package registers them."""

from importlib import import_module
from typing import Any

from pytensor.compile import optdb
from pytensor.graph.rewriting.basic import graph_rewriter

import_module("pymc_frem.bayes.backends.in_numba")


@graph_rewriter
def _load_jax_forms(fgraph: Any) -> None:
    """JAX is optional and slow to import, so its forms wait until a graph is rewritten for it."""
    import_module("pymc_frem.bayes.backends.in_jax")


optdb.register("pymc_frem_jax", _load_jax_forms, "jax", position=-1)
