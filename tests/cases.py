"""Data sets with known maximum-likelihood answers.

The synthetic ones are in `cases/`. Other people's data are not ours to distribute: they are read from the folder
`shared/reference` beside the checkout, and their tests skip without it.
"""

import json
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest

import pymc_frem as pf

SYNTHETIC = Path(__file__).resolve().with_suffix("")
EXTERNAL = SYNTHETIC.parents[2] / "shared" / "reference"
_OTHER_PEOPLES = (
    "wear",
    "eyam",
    "whooping_crane",
    "arthritis",
    "lotka_volterra",
    "lotka_volterra_noisy",
    "credit_ratings",
)

# The fit that simulates paths, whichever engine the default would choose.
fit_paths = partial(pf.fit_frem, method="accelerated")


def load(name):
    """The case's description and answers, its network and its `Observations`."""
    folder = (EXTERNAL if name in _OTHER_PEOPLES else SYNTHETIC) / name
    if name in _OTHER_PEOPLES and not folder.is_dir():
        pytest.skip(f"the {name} data are other people's, and shared/reference/{name} is not beside the checkout")
    case = json.loads((folder / "case.json").read_text(encoding="utf-8"))
    options = {key: value for key, value in case.items() if key in ("initial", "t0")} | case.get("observations", {})
    for species, (kind, argument) in case.get("noise", {}).items():
        options.setdefault("noise", {})[species] = getattr(pf, kind)(argument)
    network = pf.ReactionNetwork(case["reactions"], constants=case["constants"])
    return case, network, pf.Observations(folder / "data.csv", **options)


@cache
def fitted_case(name, how):
    """The case's fit by `fit_paths` or `pf.fit_exact`, made once in a process. Tests may read it, but not change it."""
    _, network, data = load(name)
    return how(network, data, random_seed=1, progressbar=False)


def errors(case, rates):
    """How far each of `rates`, in the order of `case["mle"]`, is from the maximum, in standard errors of its log."""
    mle, se = np.array([(value, case["se_log"][name]) for name, value in case["mle"].items()]).T
    return np.abs(np.log(np.asarray(rates) / mle)) / se
