"""Time pymc_frem beside its peers, with the accuracy beside each time. docs/performance.md holds the figures.

The peers come with the extra `benchmarks`. A comparison whose peer or data are absent is skipped, and says so.
"""

import argparse
import importlib
import os
import platform
import warnings
from importlib.metadata import version
from pathlib import Path

PARTS = (
    "engines",
    "msm",
    "cranes",
    "laws",
    "measurements",
    "sharing",
    "simulator",
    "throughput",
    "particle_filter",
    "measles",
    "samplers",
    "two_cores",
    "growth",
    "large",
    "start",
    "cluster",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"some of {', '.join(PARTS)}; by default all")
    parser.add_argument("--data", type=Path, help="a folder of published data, such as eyam/data.csv")
    parser.add_argument("--vilar", type=Path, help="the SBML file of BioModels' BIOMD0000000035")
    parser.add_argument("--repeats", type=int, default=5, help="of which each figure is the median")
    parser.add_argument("--cases", nargs="+", metavar="CASE", help="those of engines, samplers and growth")
    parser.add_argument("--without", nargs="+", default=[], metavar="CASE:FIT", help="leave out, say, sir:accelerated")
    parser.add_argument("--no-slow", action="store_true", help="leave out the slowest fits of each part")
    parser.add_argument("--no-em", action="store_true", help="leave out BirDePy's EM, which takes minutes")
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on the draws of the part samplers")
    parser.add_argument("--nutpie", action="store_true", help="take nutpie for NUTS in the part samplers")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    options = parser.parse_args()
    if unknown := [part for part in options.parts if part not in PARTS]:
        parser.error(f"there is no part {unknown[0]!r}")
    options.repeats = 1 if options.quick else max(options.repeats, 1)
    from timing import Skipped, processor

    print(f"{processor()}, {os.cpu_count()} cores; Python {platform.python_version()}, PyMC {version('pymc')}")
    for part in options.parts or PARTS:
        module = importlib.import_module(part)
        print(f"\n{part}: {module.__doc__.splitlines()[0]}", flush=True)
        try:
            with warnings.catch_warnings(action="ignore"):  # the tables say which fits converged
                module.run(options)
        except Skipped as reason:
            print(f"  skipped: {reason}")


if __name__ == "__main__":
    main()
