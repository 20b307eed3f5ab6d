"""The first fit's compilation, on two cores. numba compiles one function at a time, so that takes a second process."""

import os
import subprocess
import sys
from contextlib import suppress

import numpy as np

from pymc_frem.kernels.bridges import banks
from pymc_frem.kernels.jit import awaits_caching
from pymc_frem.likelihood.bridges.banks import Bank, draw_bank
from pymc_frem.likelihood.bridges.proposals import Endpoints, event_caps, plain_plan
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.network.parameters import Coefficients

_PATIENCE = 120  # seconds to wait for the other process; several times what it should need


def needs_compiling() -> bool:
    """Tell whether the kernels await compiling and can be cached, which is how the two processes share them."""
    return awaits_caching(banks.draw)


def _compile(*, simulator: bool) -> None:
    """Compile the simulator, or else the other kernels, by running them on a trivial network."""
    kinetics = ReactionNetwork("X -> 0 @ k")._kinetics
    endpoints = Endpoints(np.ones((1, 2, 1)), np.ones(1), np.ones((1, 1)))
    plan, one = plain_plan(endpoints, 0.5, np.ones(1)), np.ones(1, np.int64)
    if simulator:
        draw_bank(kinetics, plan, one, np.ones(1, np.uint64))
        return
    event_caps(kinetics, endpoints)
    empty = Bank(
        kinetics, plan, one, one, one, np.empty((3, 2)), np.empty(0, np.int32), one, np.zeros((1, 4), np.int64)
    )
    empty.weigh(Coefficients.plain(endpoints.rates))


def compile_on_two_cores() -> None:
    """Compile the simulator in a second process. If that fails, this one merely compiles it later."""
    if not sys.executable or getattr(sys, "frozen", False):
        return
    command = [sys.executable, "-P", "-c", f"from {__name__} import _compile; _compile(simulator=True)"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    with suppress(OSError, subprocess.TimeoutExpired):
        quiet = subprocess.DEVNULL
        with subprocess.Popen(command, env=environment, stdin=quiet, stdout=quiet, stderr=quiet) as other:
            try:
                _compile(simulator=False)
                other.wait(_PATIENCE)
            finally:
                other.kill()
