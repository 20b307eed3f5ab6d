"""An SRN with no data: a random variable that can be simulated, and has no log-probability."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch import numba_funcify

from pymc_frem import _limits
from pymc_frem._errors import ModelError
from pymc_frem._workers import Seed
from pymc_frem.bayes.design import values_of
from pymc_frem.bayes.ops import Simulated
from pymc_frem.network.network import ReactionNetwork
from pymc_frem.network.simulation import Course, Propagator

_NO_LOGP = (
    "An SRN with no `observed` can only be simulated, so a model that holds one cannot be sampled. Sample first, then "
    "add that SRN to the model, and call `pm.sample_posterior_predictive(run, var_names=[its name])`. To fit an SRN to "
    "data, make it with `observed=`."
)


@dataclass(frozen=True, eq=False)
class Forecast:
    """The simulator of some `paths`, which have one course or one each. It gives the species in `columns`."""

    network: ReactionNetwork
    courses: Sequence[Course]
    times: np.ndarray
    paths: int
    columns: np.ndarray

    dtype = "int64"

    def __repr__(self) -> str:
        return "forecast"

    def simulate(self, given: np.ndarray, entropy: int) -> np.ndarray:
        """Draw counts (paths, times, species). Each row of `given` holds the rates and then the first counts."""
        network = self.network
        key = Seed(entropy).keys(1)[0]
        rates, starts = np.split(given, [len(network.parameters)], axis=1)
        values_of(rates, network._parameters)  # which refuses rates that have none
        if (bad := ~((starts >= 0) & (starts <= _limits.COUNT) & (starts == starts.round()))).any():
            raise ModelError(
                f"`initial` gives {network.species[np.argwhere(bad)[0, 1]]!r} the value {starts[bad][0]:g}. Counts are "
                f"whole, from 0 up to {_limits.COUNT:.0e}, so use a discrete variable or round the expression."
            )
        times, order = np.unique(self.times, return_inverse=True)
        starts = np.resize(starts, (self.paths, *bad.shape[1:]))
        size = self.paths if len(rates) == len(self.courses) == 1 else 1
        parts = []
        for k in range(0, self.paths, size):
            propagator = Propagator(network._kinetics, network._parameters, rates[k % len(rates)])
            course = self.courses[k % len(self.courses)]
            parts.append(propagator.observe(course, starts[k : k + size], times, key, k).counts)
        return np.concatenate(parts)[:, order][..., self.columns].astype(self.dtype)


class ForecastVariable(Simulated):
    """Its value is (times, species), or with the `signature` BY_PATH (paths, times, species)."""

    BY_PATH = "(g,p),(n,t,s)->(n,t,s)"


class NoLogp(Op):
    """A forecast's log-probability, which refuses to be used. PyMC builds it even when it wants only the others."""

    __props__ = ()

    def __str__(self) -> str:
        return _NO_LOGP  # which a linker shows that has no form of this Op

    def make_node(self, rates: Any, value: Any) -> Apply:
        return Apply(self, [rates, value], [pt.dscalar()])

    def do_constant_folding(self, *_: Any) -> bool:
        return False

    def perform(self, *_: Any, **__: Any) -> NoReturn:
        raise ModelError(_NO_LOGP)

    pullback = L_op = perform


numba_funcify.register(NoLogp)(NoLogp.perform)


@_logprob.register(ForecastVariable)
def _logp(op: ForecastVariable, values: Any, rng: Any, size: Any, rates: Any, counts: Any, **_: Any) -> Any:
    return NoLogp()(rates, *values)
