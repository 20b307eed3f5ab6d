"""One SRN's part in covering a posterior: a rough fit, and from there the refinement of its surrogate."""

import numpy as np

from pymc_frem._workers import Seed
from pymc_frem.bayes.laplace import Expansion
from pymc_frem.bayes.likelihoods.cloud import SIZE, normal_cloud, settled
from pymc_frem.likelihood.surrogate.refinement import Refinement
from pymc_frem.network.laws.parameters import Parameters

_EARLIER_MARGIN = 1.5  # the factor by which an earlier run's spread is widened, in the logs
_VAGUE, _BETWEEN_PATHS = 1.5, 0.7  # standard deviations in the logs that stand in for priors which cannot be followed
_JITTER = 0.1  # of the error that whole paths would leave; rates that move together must not make a cloud flat


class Survey:
    """`varies` marks the parameters that differ between rows, and `earlier_logs` are the draws of an earlier run."""

    def __init__(
        self,
        parameters: Parameters,
        expansion: Expansion,
        refinement: Refinement | None,
        free: np.ndarray,
        varies: np.ndarray,
        earlier_logs: np.ndarray | None,
        seed: Seed,
    ) -> None:
        self._parameters = parameters
        self.expansion = expansion
        self.refinement = refinement
        self._free = free
        self._varies = varies
        self._earlier = earlier_logs
        self.generator = seed.generator()
        self._cloud: np.ndarray | None = None
        self.cloud: np.ndarray | None = None  # the latest that the surrogate was to cover
        self.rival: np.ndarray | None = None  # the logs (rows, parameters) at a mode that the surrogate leaves out

    @property
    def wanted(self) -> bool:
        """An exact SRN wants no surrogate, and only shows the others where the posterior is."""
        return self.refinement is not None

    @property
    def earlier(self) -> bool:
        return self._earlier is not None

    @property
    def done(self) -> bool:
        return self.refinement is None or self.refinement.done

    def logs(self, rates: np.ndarray) -> np.ndarray:
        """Convert rates (..., parameters) to log values, with NaN for a row that is not valid."""
        logs, valid = self._parameters.logs(rates)
        return np.where(valid[..., None], logs, np.nan)

    def total(self, logs: np.ndarray) -> np.ndarray:
        """Return the log-likelihood (n, rows) as far as it is known by now."""
        refinement = self.refinement
        return (self.expansion if refinement is None or refinement.latest is None else refinement.latest).total(logs)

    def own_cloud(self) -> np.ndarray:
        """Return a cloud that owes nothing to the model: the earlier run, or each row's likelihood, held in a bit."""
        expansion = self.expansion
        free = self._free
        if self._earlier is not None:
            middle = np.median(self._earlier, axis=0)
            return middle + _EARLIER_MARGIN * (
                self._earlier[self.generator.integers(len(self._earlier), size=SIZE)] - middle
            )
        information = expansion.information[np.ix_(free, free)]
        rows = len(expansion.share)
        pooled = np.sqrt(np.diag(np.linalg.inv(information + np.eye(free.sum()) / _VAGUE**2)))
        spread = np.where(self._varies[free], _BETWEEN_PATHS, 2 * pooled) if rows > 1 else np.full(free.sum(), _VAGUE)
        # The top of a rate at 0 is far below where any prior puts it.
        centre = expansion.top - expansion.edge * np.log(np.clip(expansion.complete, 1e-300, 1.0))

        def whole(x: np.ndarray) -> np.ndarray:
            return centre + x @ np.eye(len(free))[free]

        if self._cloud is None:
            covariance = np.linalg.inv(expansion.share[:, None, None] * information + np.diag(spread**-2))
            mean = (covariance @ expansion.slope[:, free, None])[..., 0]
            self._cloud = normal_cloud(mean, covariance, SIZE // (1 + 2 * (rows > 1)), self.generator)
        self._cloud = settled(
            lambda x: self.total(whole(x)) - ((x / spread) ** 2).sum(axis=2) / 2, self._cloud, self.generator
        )
        return whole(self._cloud)

    def advance(self, cloud: np.ndarray) -> None:
        """Do one round of the refinement, unless its surrogate is good and still holds the `cloud`."""
        refinement = self.refinement
        cloud = cloud[~np.isnan(cloud).any(axis=(1, 2))]
        self.cloud = cloud if len(cloud) else self.cloud
        if refinement is None or not len(cloud) or (refinement.done and refinement.holds(cloud)):
            return
        jitter = _JITTER * self._free / np.sqrt(np.maximum(self.expansion.complete, 10.0))
        refinement.advance(cloud + jitter * self.generator.standard_normal(cloud.shape))
