"""Seconds from starting Python to the printed fit of the Eyam data: with nothing compiled, and in later processes."""

import argparse
import os
import subprocess
import sys
import tempfile

import numpy as np
from timing import published, row, timed

PROGRAM = """
import sys
import pymc_frem as pf
network = pf.ReactionNetwork(["S + I -> 2 I @ beta", "I -> R @ gamma"])
print(*pf.summary(pf.fit_frem(network, sys.argv[1], random_seed=1))["estimate"].round(4))
"""


def run(options: argparse.Namespace) -> None:
    command, first, later = [sys.executable, "-c", PROGRAM, published(options, "eyam")], [], []
    for _ in range(min(options.repeats, 3)):
        with tempfile.TemporaryDirectory() as cache:
            settings = {"env": os.environ | {"NUMBA_CACHE_DIR": cache}, "capture_output": True, "text": True}
            for seconds in (first, later, later):
                took, process = timed(subprocess.run, command, check=True, **settings)
                seconds.append(took)
    row("first fit", seconds=np.median(first), estimates=process.stdout.strip())
    row("later processes", seconds=np.median(later))
