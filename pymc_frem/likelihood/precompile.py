"""The first fit's compilation, on two cores. numba compiles one function at a time, so that takes a second process."""

import gc
import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from pymc_frem._interrupts import POLL_SECONDS, halt_flag, stop_if_abandoned
from pymc_frem.data.binding import bind
from pymc_frem.data.pieces.sequences import sequences_of
from pymc_frem.data.series import Series
from pymc_frem.kernels.bridges import banks
from pymc_frem.kernels.jit import compile_for
from pymc_frem.kernels.shortcuts import awaits_caching
from pymc_frem.kernels.states import growth, uniformization
from pymc_frem.kernels.states.state_sets import Step
from pymc_frem.likelihood.bridges.banks import Bank, draw_bank
from pymc_frem.likelihood.bridges.proposals import Endpoints, event_caps, plain_plan
from pymc_frem.likelihood.linear_noise import LinearNoise
from pymc_frem.network.laws.schedule import Schedule
from pymc_frem.network.network import ReactionNetwork

_PATIENCE = 120  # seconds to wait for the other process; several times what it should need


def precompile(method: str, cores: int, show: Callable[[str], None]) -> None:
    """Compile a method's kernels if they await that and can be cached, which is how two processes share them."""
    by_paths = method in ("accelerated", "em")
    if awaits_caching(banks.draw if by_paths else uniformization.solve):
        show("compiling, this once")
        if cores > 1:
            compile_on_two_cores(by_paths)


def _compile_states(solver: bool) -> None:
    """Compile the solver, or else the kernels that grow its sets and those of phase I."""
    one, two, three = (np.ones((1,) * axes) for axes in (1, 2, 3))
    if solver:
        uniformization.solver_address()
    else:
        laws = ReactionNetwork("X -> 0 @ k")._kinetics.forward
        step = Step(laws, two, two, one, one.astype(bool), two, one, one.astype(int), three, one)
        compile_for(growth.grow, 0, step, three, one, two, two, two, 0.0, 0.0, 0.0, 0.0, 0, one, halt_flag())
        sequences = sequences_of(_trivial(), direct=True)
        assert sequences is not None
        LinearNoise(sequences).moments(one)


def _trivial() -> Series:
    import pandas as pd

    return bind(ReactionNetwork("X -> 0 @ k"), pd.DataFrame({"time": [0, 1], "X": [1, 1]}))


def _compile_paths(simulator: bool) -> None:
    """Compile the simulator, or else the other kernels, by running them on a trivial network."""
    network = ReactionNetwork("X -> 0 @ k")
    kinetics = network._kinetics
    coefficients = network._parameters.coefficients(np.ones(1), Schedule.constant(np.ones(1)))
    endpoints = Endpoints(np.ones((1, 2, 1)), coefficients)
    plan = plain_plan(endpoints, 0.5, np.ones(1))
    one = np.ones(1, np.int64)
    if simulator:
        draw_bank(kinetics, plan, one, np.ones(1, np.uint64))
        return
    event_caps(kinetics, endpoints)
    empty = Bank(
        kinetics, plan, one, one, one, np.empty((3, 2)), np.empty(0, np.int32), one, np.zeros((1, 4), np.int64)
    )
    empty.weigh(coefficients)


def compile_on_two_cores(by_paths: bool) -> None:
    """Compile the simulator or the solver in a second process. If that fails, this one merely compiles it later."""
    if not sys.executable or getattr(sys, "frozen", False):
        return
    function = _compile_paths if by_paths else _compile_states
    # The garbage collector would search numba's many objects over and over, for a tenth of the time.
    program = f"import gc; gc.disable(); from {__name__} import {function.__name__} as part; part(True)"
    command = [sys.executable, "-P", "-c", program]
    collecting = gc.isenabled()
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    with suppress(OSError):
        quiet = subprocess.DEVNULL
        with subprocess.Popen(command, env=environment, stdin=quiet, stdout=quiet, stderr=quiet) as other:
            try:
                gc.disable()
                function(False)
                for _ in range(int(_PATIENCE / POLL_SECONDS)):
                    stop_if_abandoned()
                    with suppress(subprocess.TimeoutExpired):
                        other.wait(POLL_SECONDS)
                        break
            finally:
                other.kill()
                if collecting:
                    gc.enable()
