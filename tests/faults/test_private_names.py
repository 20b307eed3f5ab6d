"""Other libraries may rename what is private. That may cost speed or one feature, but never a fit."""

import subprocess
import sys

import numba
import pytest

from pymc_frem.kernels import jit, shortcuts

# Each name is renamed within its own library too, as a new version would do.
PROGRAM = """
import sys, warnings
import numba.core.caching, pandas as pd, pymc as pm, pytensor, xarray.core.indexing
from pymc.distributions import distribution, transforms

Cache = numba.core.caching.Cache
Cache._renamed = Cache._load_overload
del Cache._load_overload
Cache.load_overload = lambda self, signature, context: context.refresh() or self._renamed(signature, context)
dispatch = distribution._support_point
distribution.support_point = lambda rv: dispatch(rv.owner.op, rv, *rv.owner.inputs).astype(rv.dtype)
del distribution._support_point, xarray.core.indexing.CopyOnWriteArray

import pymc_frem as pf
from pymc_frem.bayes import callers

callers._frames = lambda: ()
pytensor.config.mode, pytensor.config.cxx = "FAST_COMPILE", ""
network, table = pf.ReactionNetwork("X -> 0 @ k"), pd.DataFrame({"time": [0, 1], "X": [100, 50]})
with pm.Model() as model, warnings.catch_warnings(record=True) as caught:
    pf.SRN("y", network, rates={"k": 2 * pm.HalfNormal("half")}, observed=table)
    del transforms._default_transform
    for result in (pf.fit_frem(network, table, progressbar=False), pf.fit_frem(progressbar=False)):
        print(result["fit"]["estimate"].item())
    print(model.compile_fn(model.datalogp)({"half_log__": -1.06}))
print(sum("lacks the group `log_likelihood`" in str(own.message) for own in caught))
"""


@pytest.mark.slow
def test_fits_and_models_work_without_them():
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    *numbers, warned = map(float, done.stdout.split())
    assert numbers == pytest.approx([0.6931, 0.3466, -2.531], abs=0.01)
    assert warned


def doubled(x):
    return 2 * x


def test_a_kernel_whose_cache_cannot_be_keyed_is_compiled_without_one(monkeypatch):
    monkeypatch.delattr(numba.core.caching.Cache, "cache_path")
    compiled = jit.kernel(doubled)
    assert compiled(2) == 4
    assert not shortcuts.awaits_caching(compiled)
