"""Rates of stochastic reaction networks from counts seen at a few times."""

from pymc_frem._errors import ConvergenceWarning, DataError, ModelError
from pymc_frem._version import __version__
from pymc_frem.assess.summary import summary
from pymc_frem.data.observations import Observations
from pymc_frem.fit import fit_exact, fit_frem
from pymc_frem.likelihood.bridges import sample_bridges
from pymc_frem.likelihood.loglik import loglik
from pymc_frem.network.network import ReactionNetwork

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "ModelError",
    "Observations",
    "ReactionNetwork",
    "__version__",
    "fit_exact",
    "fit_frem",
    "loglik",
    "sample_bridges",
    "summary",
]
