"""What the benchmark and the studies of posteriors share: the models, and draws that need no compiling."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
from scipy import stats
from timing import CASES, Skipped, observed_case

import pymc_frem as pf
from pymc_frem.data.binding import bind

MEDIANS = {
    "birth_death": [1.0, 0.05],
    "eyam": [0.02, 3.0],
    "gene_network": [0.3] * 8,
    "reported_cases": [1.0, 0.5, 0.5],
    "lotka_volterra_noisy": [1.0, 0.005, 0.6],
}
TAILS, ROUNDS = 5, 5  # of the importance sampler's proposal: its degrees of freedom, and how often it is refitted


@dataclass(frozen=True)
class Posterior:
    """A network and its data, under priors that are normal in each parameter's log, or in a probability's log odds."""

    network: pf.ReactionNetwork
    data: Any
    centre: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(cls, name: str, folder: Path | None) -> "Posterior":
        """A reference case under wide priors. Those that are not distributed here are read from the `folder`."""
        folder = CASES if (CASES / name).is_dir() else folder
        if folder is None or not (folder / name / "case.json").is_file():
            raise Skipped(f"--data names no folder with {name}/case.json")
        _, network, data = observed_case(name, folder)
        centre = bind(network, data).parameters.logs(np.array(MEDIANS[name]))[0]
        return cls(network, data, centre, np.ones(len(centre)))

    def model(self, likelihood: str = "auto") -> pm.Model:
        """Make the PyMC model, in which the SRN is named "y"."""
        parameters = bind(self.network, self.data).parameters
        with pm.Model() as model:
            priors = zip(parameters.names, parameters.is_bounded, self.centre, self.spread, strict=True)
            rates = {name: (pm.LogitNormal if odds else pm.LogNormal)(name, mu, sd) for name, odds, mu, sd in priors}
            pf.SRN("y", self.network, rates=rates, observed=self.data, likelihood=likelihood)
        return model

    def prior(self, logs: np.ndarray) -> np.ndarray:
        return -0.5 * (((logs - self.centre) / self.spread) ** 2).sum(axis=-1)


class Uncompiled:
    """The posterior of a `model`, by importance sampling from the surrogate that PyMC's samplers would be given.

    Far in the tails those samplers get the exact likelihood instead, if it is cheap. Here it serves only if the SRN
    has no surrogate, and then on fewer draws.
    """

    def __init__(self, posterior: Posterior, model: pm.Model, size: int, generator: np.random.Generator) -> None:
        model.logp()  # which makes the surrogate
        self.design, self.generator = model["y"].owner.op.design, generator
        top, information = self.design.expansion.top, self.design.expansion.information
        shape = np.linalg.inv(information + np.diag(posterior.spread**-2))
        mean = shape @ (information @ top + posterior.centre / posterior.spread**2)
        size = size if self.design.surrogate is not None else min(size, 500)
        for count in [max(size // 5, 100)] * (ROUNDS - 1) + [size]:
            proposal = stats.multivariate_t(mean, 1.3 * shape, TAILS, seed=generator)
            self.logs = proposal.rvs(count).reshape(count, -1)
            self.loglik, self._proposed = self.at(self.logs), proposal.logpdf(self.logs)
            self.density = self.loglik + posterior.prior(self.logs)
            # A few draws with all the weight must not shrink the proposal to nothing.
            trust = self.effective / (self.effective + 2 * len(mean))
            mean, found = self.weights() @ self.logs, np.cov(self.logs.T, aweights=self.weights(), ddof=0)
            shape = trust * found + (1 - trust) * shape

    def at(self, logs: np.ndarray) -> np.ndarray:
        """Return the SRN's log-likelihood at points (n, parameters)."""
        if (design := self.design).surrogate is not None:
            return design.surrogate.total(logs[:, None])[:, 0]
        return np.array([design.evaluate(own[None], design.observed)[0].sum() for own in self.rates(logs)])

    def rates(self, logs: np.ndarray) -> np.ndarray:
        return self.design.series.parameters.outward(np.exp(logs))

    def weights(self, power: float = 1.0) -> np.ndarray:
        """Return the draws' weights under a `power` of the posterior."""
        return normalised(power * self.density - self._proposed)

    @property
    def effective(self) -> float:
        return 1.0 / (self.weights() ** 2).sum()

    def moments(self) -> np.ndarray:
        return moments(self.rates(self.logs), self.weights())


def normalised(logs: np.ndarray) -> np.ndarray:
    return np.exp(logs - np.logaddexp.reduce(logs))


def moments(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the means and the standard deviations (2, parameters)."""
    mean = weights @ points
    return np.array([mean, np.sqrt(weights @ (points - mean) ** 2)])


def each_case(names: list[str] | None, folder: Path | None, work: Callable[[str, Posterior], None]) -> None:
    """Do the `work` on the cases named, by default on all, and say which are skipped."""
    for name in [own for own in MEDIANS if names is None or own in names]:
        try:
            work(name, Posterior.of(name, folder))
        except Skipped as reason:
            print(f"  skipped: {reason}")
