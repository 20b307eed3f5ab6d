"""Pseudo-marginal Metropolis-Hastings (Andrieu and Roberts 2009).

The chain carries its unbiased estimate of the likelihood along, and draws a new one only for a proposal. Then it
targets the exact posterior however noisy the estimates are.
"""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep

from pymc_frem._errors import InvalidLaw, ModelError, whole_number
from pymc_frem._interrupts import off_main_thread
from pymc_frem._workers import Seed
from pymc_frem.bayes.graphs import design_of, logp_of, parents, rates_of, srns_of, unravel
from pymc_frem.bayes.laplace import approximate
from pymc_frem.results.containers import ESTIMATE_STAT

_NOISE = 0.6  # of the log-likelihood at the maximum; it grows in the tails, where the optimum of about 1 would stick
_TAILS = 5  # degrees of freedom of the independent proposals, whose tails should be heavier than the posterior's
_FEW_DIMENSIONS = 10  # up to which half of the proposals are independent; in more they are seldom accepted
_REFRESH = 50  # tuning steps between fresh estimates at the current point
_PRIOR_DRAWS = 30  # for each dimension, that the first proposal counts as
_TARGET_ACCEPTANCE = 0.2  # a little under a plain random walk's 0.234, as noise rejects some more


class PseudoMarginal(BlockedStep):
    """A step method for the exact posterior of a model with SRNs, with no gradient and no list of states.

    Use it as `pm.sample(step=pf.PseudoMarginal())`. A rough FREM fit gives the number of paths, the first proposal
    and, if there is tuning, the chains' starts. The proposal then adapts while tuning.

    Parameters
    ----------
    vars
        By default all continuous variables. They must include all on which the rates depend.
    paths
        Paths for each interval. By default, enough for a standard deviation of 0.6 in the log-likelihood.
    """

    name = "pseudo_marginal"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "accepted": (bool, []),
        "scaling": (float, []),
        ESTIMATE_STAT: (float, []),
        "too_fast": (bool, []),
    }

    def __new__(cls, *args: Any, **options: Any) -> Any:
        return super().__new__(
            cls, *args, **{key: value for key, value in options.items() if value is not None} | {"blocked": True}
        )

    def __init__(
        self, vars: Any = None, *, paths: int | None = None, model: Any = None, rng: Any = None, **_: Any
    ) -> None:
        model = pm.modelcontext(model)
        srns = srns_of(model)
        given = model.continuous_value_vars if vars is None else vars
        self.vars = [
            model.rvs_to_values.get(var, var) for var in (given if isinstance(given, list | tuple) else [given])
        ]
        rates = [rates_of(srn) for srn in srns]
        inputs = {model.rvs_to_values[rv]: rv.name for rv in parents(rates, model)}
        left_out = [name for var, name in inputs.items() if var not in self.vars]
        if left_out or not all(var.dtype.startswith("float") for var in self.vars):
            raise ModelError(
                "PseudoMarginal moves continuous variables only, and must move all on which the rates depend"
                f"{': ' * bool(left_out)}{', '.join(left_out)}."
            )
        rest = logp_of(
            [term for term in dict.fromkeys([*model.basic_RVs, *model.potentials]) if term not in srns], model
        )
        self._model = model.compile_fn(
            [rest, *model.replace_rvs_by_values(rates)], inputs=model.value_vars, on_unused_input="ignore"
        )
        self.designs = [design_of(srn, model) for srn in srns]
        paths = None if paths is None else whole_number("paths", paths)
        noise = _NOISE / np.sqrt(len(srns))
        self._estimators = [design.unbiased(noise, paths) for design in self.designs]
        point = model.initial_point(random_seed=0)
        self._shapes = {var.name: point[var.name].shape for var in self.vars}
        direct = self._ravel({var.name: np.full(point[var.name].shape, var in inputs) for var in self.vars})
        self._first = approximate(lambda xs: np.array([self._rough(point, x) for x in xs]), self._ravel(point), direct)
        self.set_rng(rng)

    def set_rng(self, rng: Any) -> None:
        """PyMC 5 calls this before each chain. One instance may serve them all, so everything learnt is reset."""
        self.rng = np.random.default_rng(rng)
        self.tune = True
        self._mean, self._covariance = self._first
        self._root, self._scale = np.linalg.cholesky(self._covariance), 2.0 / np.sqrt(len(self._mean))
        self._rates: list[np.ndarray] = []
        self._steps = 0
        self._estimate = -np.inf

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Reset the chain. This is PyMC 6's name for the hook `set_rng`."""
        self.set_rng(rng)

    def _ravel(self, point: dict[str, np.ndarray]) -> np.ndarray:
        return np.concatenate([np.ravel(point[name]) for name in self._shapes])

    def _moved(self, point: dict[str, np.ndarray], x: np.ndarray) -> dict[str, np.ndarray]:
        """Return `point` with this step's variables taken from the flat vector `x`."""
        return point | dict(zip(self._shapes, unravel(x, list(self._shapes.values())), strict=True))

    def _rough(self, point: dict[str, np.ndarray], x: np.ndarray) -> float:
        """Return the log density with each SRN's likelihood replaced by its expansion."""
        total, *rates = self._model(self._moved(point, x))
        for design, matrix in zip(self.designs, rates, strict=True):
            logs, valid = design.series.parameters.logs(matrix)
            total = total + (design.expansion.total(logs).sum() if valid.all() else -np.inf)
        return float(total)

    def _loglik(self, rates: list[np.ndarray]) -> float:
        """Draw a fresh estimate of all SRNs' log-likelihood, which is NaN if the rates are too fast to simulate."""
        values = [design.inward(matrix) for design, matrix in zip(self.designs, rates, strict=True)]
        if any(matrix is None for matrix in values):
            return -np.inf
        parts = zip(self._estimators, values, strict=True)
        try:
            return sum(
                off_main_thread(estimator, matrix, Seed(int(self.rng.integers(2**62)))) for estimator, matrix in parts
            )
        except InvalidLaw:
            return -np.inf

    def _propose(self, x: np.ndarray) -> tuple[np.ndarray, float, bool]:
        """Return a proposal, its log Hastings ratio, and whether it is a random-walk step or an independent one."""
        noise = self._root @ self.rng.standard_normal(len(x))
        if len(x) > _FEW_DIMENSIONS or self.rng.random() < 0.5:
            return x + self._scale * noise, 0.0, True
        y = self._mean + noise * np.sqrt(_TAILS / self.rng.chisquare(_TAILS))
        here, there = ((np.linalg.solve(self._root, z - self._mean) ** 2).sum() for z in (x, y))
        return y, (_TAILS + len(x)) / 2 * np.log((_TAILS + there) / (_TAILS + here)), False

    def step(self, point: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
        if self.tune and not self._steps:  # far from the data an estimate is so noisy that the chain would never leave
            start = self._moved(point, self._mean + self._root @ self.rng.standard_normal(len(self._mean)))
            point = start if np.isfinite(self._model(start)[0]) else point
        rest, *rates = self._model(point)
        # While tuning, an occasional fresh estimate frees a chain from a lucky one.
        stale = not self._rates or not all(map(np.array_equal, rates, self._rates))
        if stale or (self.tune and self._steps % _REFRESH == 0):
            self._rates, self._estimate = rates, np.nan_to_num(self._loglik(rates), nan=-np.inf, neginf=-np.inf)
        x = self._ravel(point)
        y, hastings, walked = self._propose(x)
        other = self._moved(point, y)
        new_rest, *new_rates = self._model(other)
        estimate = self._loglik(new_rates) if np.isfinite(new_rest) else -np.inf
        accepted = bool(
            estimate > -np.inf and np.log1p(-self.rng.random()) < new_rest + estimate + hastings - rest - self._estimate
        )
        if accepted:
            point = other
            x = y
            self._rates = new_rates
            self._estimate = estimate
        self._steps += 1
        if self.tune:
            self._adapt(x, accepted, walked)
        stats = {
            "accepted": accepted,
            "scaling": self._scale,
            ESTIMATE_STAT: self._estimate,
            "too_fast": np.isnan(estimate),
        }
        return point, [stats]

    def _adapt(self, x: np.ndarray, accepted: bool, walked: bool) -> None:
        """Update the proposal's mean and covariance from the chain, and its scale from the acceptance rate."""
        # The first proposal counts as some draws, which keeps the covariance positive.
        weight = 1.0 / (self._steps + _PRIOR_DRAWS * len(x))
        off = x - self._mean
        self._mean = self._mean + weight * off
        self._covariance = (1 - weight) * (self._covariance + weight * np.outer(off, off))
        self._root = np.linalg.cholesky(self._covariance)
        if walked:
            self._scale = float(
                np.clip(self._scale * np.exp((accepted - _TARGET_ACCEPTANCE) / (self._steps + 10) ** 0.6), 0.05, 5.0)
            )
