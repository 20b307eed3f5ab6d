"""The JAX backends, in a process of their own: one that has used JAX cannot safely fork, as other tests do."""

import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

SCRIPT = """
import sys
import numpy as np
from tests.bayes.models import assert_exact_posterior, hessian, sample, shared

model = shared("auto")
model.compile_logp(mode="FAST_COMPILE")
assert "pymc_frem.bayes.backends.in_jax" not in sys.modules  # ArviZ may load JAX itself

import jax
from pymc.sampling.jax import get_jaxified_logp

# The first point is the surrogate's, and the second the engine's.
points, logp = np.log([[1.5, 0.4], [20.0, 0.1]]), get_jaxified_logp(model)
found = jax.jit(jax.vmap(jax.jacfwd(jax.grad(lambda x: logp(list(x))))))(points)
for point, own, rtol in zip(points, found, (0.02, 1e-3)):
    np.testing.assert_allclose(own, hessian(point), rtol=rtol)

model = shared("exact")
design = model["y"].owner.op.design
design.curvature = None  # a gradient must not pay for second derivatives
run = sample(model, 150, tune=80, nuts_sampler="numpyro")
assert_exact_posterior(run)
assert 0 < run["posterior"]["y_loglik_mcse"].max() < 1e-12
"""


@pytest.mark.skipif(find_spec("numpyro") is None, reason="numpyro is not installed")
@pytest.mark.slow
def test_numpyro_and_second_derivatives_under_jax():
    root = Path(__file__).resolve().parents[2]
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=root, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr[-3000:]
