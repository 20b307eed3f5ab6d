"""The first fit's compilation, on two cores. numba compiles one function at a time, so that takes a second process."""

import os
import subprocess
import sys
from contextlib import suppress

import numpy as np

from pymc_frem._workers import halt_flag
from pymc_frem.data.pieces.sequences import sequences_of
from pymc_frem.data.series import Series, bind
from pymc_frem.kernels.bridges import banks
from pymc_frem.kernels.jit import awaits_caching
from pymc_frem.kernels.lanes import QUAD
from pymc_frem.kernels.states import growth, uniformization
from pymc_frem.kernels.states.state_sets import Step, new_pool
from pymc_frem.likelihood.bridges.banks import Bank, draw_bank
from pymc_frem.likelihood.bridges.proposals import Endpoints, event_caps, plain_plan
from pymc_frem.likelihood.linear_noise import LinearNoise
from pymc_frem.network.laws.schedule import Schedule
from pymc_frem.network.network import ReactionNetwork

_PATIENCE = 120  # seconds to wait for the other process; several times what it should need


def needs_compiling(by_paths: bool) -> bool:
    """Tell whether an engine's kernels await compiling and can be cached, which is how two processes share them."""
    return awaits_caching(banks.draw if by_paths else uniformization.solve)


def _compile_states(solver: bool) -> None:
    """Compile the solver, or else the kernels that grow its sets and those of phase I, on a trivial network."""
    series, one, flags = _trivial(), np.ones((1, 1)), np.ones(QUAD, bool)
    laws, zero, rows = series.kinetics.forward, np.zeros(1, int), np.zeros(2, np.int32)
    if solver:
        pack = uniformization.Pack(zero, one.astype(int), one[0], rows[:, None], one, one, zero, rows, rows)
        seen = np.empty((0, QUAD))
        uniformization.solve(laws, pack, np.empty((0, 1, QUAD)), seen, flags, 0.0, one[0], one, halt_flag())
        return
    sequences = sequences_of(series, direct=True)
    assert sequences is not None
    LinearNoise(sequences).moments(one[0])
    box, noise = np.array([[0.0], [1.0]]), (zero, np.ones((QUAD, 1, 3)), one[0])
    step = Step(laws, one, -one, one[0], flags[:1], box, one[0], *noise)
    growth.begin(new_pool(8, 1), step, one, np.zeros((1, QUAD)), one[:0], 0.1)


def _trivial() -> Series:
    import pandas as pd

    return bind(ReactionNetwork("X -> 0 @ k"), pd.DataFrame({"time": [0, 1], "X": [1, 1]}))


def _compile_paths(simulator: bool) -> None:
    """Compile the simulator, or else the other kernels, by running them on a trivial network."""
    network = ReactionNetwork("X -> 0 @ k")
    kinetics, own = network._kinetics, network._parameters.coefficients(np.ones(1), Schedule.constant(np.ones(1)))
    endpoints = Endpoints(np.ones((1, 2, 1)), own)
    plan, one = plain_plan(endpoints, 0.5, np.ones(1)), np.ones(1, np.int64)
    if simulator:
        draw_bank(kinetics, plan, one, np.ones(1, np.uint64))
        return
    event_caps(kinetics, endpoints)
    empty = Bank(
        kinetics, plan, one, one, one, np.empty((3, 2)), np.empty(0, np.int32), one, np.zeros((1, 4), np.int64)
    )
    empty.weigh(own)


def compile_on_two_cores(by_paths: bool) -> None:
    """Compile the simulator or the solver in a second process. If that fails, this one merely compiles it later."""
    if not sys.executable or getattr(sys, "frozen", False):
        return
    function = _compile_paths if by_paths else _compile_states
    command = [sys.executable, "-P", "-c", f"from {__name__} import {function.__name__} as part; part(True)"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    with suppress(OSError, subprocess.TimeoutExpired):
        quiet = subprocess.DEVNULL
        with subprocess.Popen(command, env=environment, stdin=quiet, stdout=quiet, stderr=quiet) as other:
            try:
                function(False)
                other.wait(_PATIENCE)
            finally:
                other.kill()
