"""Rates of stochastic reaction networks from counts seen at a few times."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from pymc_frem import _pickles  # noqa: F401  (it registers the modules that old pickles name)
from pymc_frem._errors import ConvergenceWarning, DataError, ModelError
from pymc_frem._version import __version__
from pymc_frem.assess.bootstrap import bootstrap
from pymc_frem.assess.bridges import sample_bridges
from pymc_frem.assess.compare import compare
from pymc_frem.assess.forecast import forecast
from pymc_frem.assess.plots.estimates import plot_compare, plot_profile
from pymc_frem.assess.plots.fitting import plot_chains, plot_iterates
from pymc_frem.assess.plots.paths import plot_meeting, plot_paths, plot_predictive
from pymc_frem.assess.plots.residuals import plot_residuals
from pymc_frem.assess.plots.study import plot_study
from pymc_frem.assess.profile import profile
from pymc_frem.assess.residuals import residuals
from pymc_frem.assess.stages import sojourn, transition_matrix
from pymc_frem.assess.summary import summary
from pymc_frem.data.noise import (
    BinomialNoise,
    LogNormalNoise,
    Misclassification,
    NegativeBinomialNoise,
    NormalNoise,
    PoissonNoise,
)
from pymc_frem.data.observations import Observations
from pymc_frem.fit import fit_exact, fit_frem
from pymc_frem.likelihood.loglik import loglik
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.results.containers import load_containers as _load_containers
from pymc_frem.results.like import simulate_like as _simulate_like
from pymc_frem.results.like import simulate_stages as _simulate_stages
from pymc_frem.studies.each import fit_each
from pymc_frem.studies.planning import allocate, precision
from pymc_frem.studies.study import study

if _TYPE_CHECKING:
    from pymc_frem.bayes.distribution import SRN
    from pymc_frem.bayes.step import PseudoMarginal

# `network/` may not import the later parts that `simulate(like=...)` needs, so its method is supplied here.
ReactionNetwork._simulate_like = _simulate_like
ReactionNetwork._simulate_stages = _simulate_stages

# These import PyMC, which takes seconds, so they load on first use.
_LAZY = {"SRN": "pymc_frem.bayes.distribution", "PseudoMarginal": "pymc_frem.bayes.step"}


def __getattr__(name: str) -> object:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    _load_containers()  # before PyMC, which would import ArviZ 0.x with its warning
    return getattr(_import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return list(__all__)


__all__ = [
    "SRN",
    "BinomialNoise",
    "ConvergenceWarning",
    "DataError",
    "LogNormalNoise",
    "Misclassification",
    "ModelError",
    "NegativeBinomialNoise",
    "NormalNoise",
    "Observations",
    "PoissonNoise",
    "PseudoMarginal",
    "ReactionNetwork",
    "__version__",
    "allocate",
    "bootstrap",
    "compare",
    "fit_each",
    "fit_exact",
    "fit_frem",
    "forecast",
    "loglik",
    "plot_chains",
    "plot_compare",
    "plot_iterates",
    "plot_meeting",
    "plot_paths",
    "plot_predictive",
    "plot_profile",
    "plot_residuals",
    "plot_study",
    "precision",
    "profile",
    "residuals",
    "sample_bridges",
    "sojourn",
    "study",
    "summary",
    "transition_matrix",
]
