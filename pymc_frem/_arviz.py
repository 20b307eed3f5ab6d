"""ArviZ itself, which is slow to import and differs between its versions 0.x and 1.x."""

import warnings
from functools import cache
from importlib import import_module
from importlib.metadata import version
from typing import Any

import numpy as np


@cache
def is_old_arviz() -> bool:
    """Tell from its metadata whether ArviZ is 0.x."""
    return version("arviz").startswith("0.")


@cache
def load_arviz() -> Any:
    """Import ArviZ. Version 0.x then announces its successor, which is no news about the user's own code."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        return import_module("arviz")


@cache
def _load_statistics() -> Any:
    """Import the part of ArviZ that has `rhat` for plain arrays. In 1.x that spares the import of its plots."""
    return load_arviz() if is_old_arviz() else import_module("arviz_stats.base").array_stats


def classic_r_hat(draws: np.ndarray) -> float:
    """Return the R-hat of Gelman and Rubin (1992) for `draws` (chains, draws)."""
    return float(_load_statistics().rhat(draws, method="identity"))
