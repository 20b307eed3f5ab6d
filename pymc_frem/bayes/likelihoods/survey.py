"""One SRN's part in covering a posterior: a rough fit, and from there the refinement of its surrogate."""

from dataclasses import replace

import numpy as np

from pymc_frem._errors import DataError, ModelError, warn
from pymc_frem._workers import Workers
from pymc_frem.bayes.design import USUAL_BANK, Design, log
from pymc_frem.bayes.laplace import Expansion
from pymc_frem.bayes.likelihoods.cloud import SIZE, normal_cloud, settled
from pymc_frem.bayes.likelihoods.leaping import Growth
from pymc_frem.estimation.starts.approximate_fit import ApproximateFit
from pymc_frem.likelihood.surrogate.refinement import Refinement, holds
from pymc_frem.results.containers import ERROR_LIMIT

_POINT_ERROR = 0.25  # of each Monte Carlo value to which a surrogate is fitted, at the usual `bank_size`
_GOAL = 0.15  # a surrogate's error where points are costly
_CHEAP_GOAL = 0.01  # and where the engine could serve itself
_GOOD_ENOUGH = 0.05  # the error up to which it is then still preferred to that engine
_EARLIER_MARGIN = 1.5  # the factor by which an earlier run's spread is widened, in the logs
_VAGUE, _BETWEEN_PATHS = 1.5, 0.7  # standard deviations in the logs that stand in for priors which cannot be followed
_JITTER = 0.1  # of the error that whole paths would leave; rates that move together must not make a cloud flat


class Survey:
    """The making of a `design`'s surrogate.

    An exact SRN has no `refinement`, and only shows the others where the posterior is.
    """

    def __init__(self, design: Design, refinement: Refinement | Growth | None) -> None:
        options = design.options
        self.design = design
        self.expansion = design.expansion
        self.refinement = refinement
        self.generator = options.seed.child("cloud").generator()
        self._own: np.ndarray | None = None  # the latest of `own_cloud`
        self._cloud: np.ndarray | None = None  # the latest that the surrogate was to cover
        self.rival: np.ndarray | None = None  # the logs (rows, parameters) at a mode that the surrogate leaves out

    @classmethod
    def of(cls, design: Design, workers: Workers) -> "Survey | None":
        """Begin with a rough fit. None means that no top was found, and that the engine must serve."""
        options = design.options
        effort = options.bank_size / USUAL_BANK
        if design.leaping is not None:
            growth = Growth(design.leaping, design.terms, _GOAL / effort**0.5, effort, workers)
            design.expansion = growth.expansion
            return cls(design, growth)
        try:
            engine, design.expansion = design.rough_fit(workers)
        except (ModelError, DataError):
            if design.exact is None:
                raise
            return None
        if design.likelihood == "exact":
            return cls(design, None)
        error = min(_POINT_ERROR / effort**0.5, 1.0)
        goal = _GOAL if design.exact is None else _CHEAP_GOAL
        return cls(design, Refinement(engine, design.terms, design.free, goal, error, options.seed.child("points")))

    def rivals(self) -> list[Expansion]:
        """Return rough expansions at other tops that the likelihood may have, unless the engine serves there."""
        design = self.design
        if isinstance(self.refinement, Growth):
            return self.refinement.rivals()
        if design.exact is not None or design.series.individuals is not None:
            return []
        fit = ApproximateFit(design.series)
        home = design.expansion
        if not fit.complete:
            fit.scale(design.options.seed.child("scale"))  # its searches are among the suggestions
        tops = [fit.misfit(np.log(values)) for values in fit.rivals(np.exp(home.top))]
        flat = replace(home, slope=0 * home.slope, edge=0 * home.edge)
        return [replace(flat, top=top.logs, information=top.curvature) for top in tops]

    def logs(self, rates: np.ndarray) -> np.ndarray:
        """Convert rates (..., parameters) to log values, with NaN for a row that is not valid."""
        logs, valid = self.design.series.parameters.logs(rates)
        return np.where(valid[..., None], logs, np.nan)

    def total(self, logs: np.ndarray) -> np.ndarray:
        """Return the log-likelihood (n, rows) as far as it is known by now."""
        refinement = self.refinement
        return (self.expansion if refinement is None or refinement.latest is None else refinement.latest).total(logs)

    def own_cloud(self) -> np.ndarray:
        """Return a cloud that owes nothing to the model: the earlier run, or each row's likelihood, held in a bit."""
        expansion = self.expansion
        free = self.design.free
        options = self.design.options
        if options.earlier is not None:
            logs = np.log(np.maximum(options.earlier, 1e-300))
            middle = np.median(logs, axis=0)
            return middle + _EARLIER_MARGIN * (logs[self.generator.integers(len(logs), size=SIZE)] - middle)
        information = expansion.information[np.ix_(free, free)]
        rows = len(expansion.share)
        pooled = np.sqrt(np.diag(np.linalg.inv(information + np.eye(free.sum()) / _VAGUE**2)))
        spread = np.where(options.varies[free], _BETWEEN_PATHS, 2 * pooled) if rows > 1 else np.full(free.sum(), _VAGUE)
        # The top of a rate at 0 is far below where any prior puts it.
        centre = expansion.top - expansion.edge * np.log(np.clip(expansion.complete, 1e-300, 1.0))

        def whole(x: np.ndarray) -> np.ndarray:
            return centre + x @ np.eye(len(free))[free]

        if self._own is None:
            covariance = np.linalg.inv(expansion.share[:, None, None] * information + np.diag(spread**-2))
            mean = (covariance @ expansion.slope[:, free, None])[..., 0]
            self._own = normal_cloud(mean, covariance, SIZE // (1 + 2 * (rows > 1)), self.generator)
        self._own = settled(
            lambda x: self.total(whole(x)) - ((x / spread) ** 2).sum(axis=2) / 2, self._own, self.generator
        )
        return whole(self._own)

    def advance(self, cloud: np.ndarray) -> None:
        """Do one round of the refinement, unless its surrogate is good and still holds the `cloud`."""
        refinement = self.refinement
        cloud = cloud[~np.isnan(cloud).any(axis=(1, 2))]
        self._cloud = cloud if len(cloud) else self._cloud
        if refinement is None or not len(cloud) or (refinement.done and holds(refinement.latest, cloud)):
            return
        jitter = _JITTER * self.design.free / np.sqrt(np.maximum(self.expansion.complete, 10.0))
        refinement.advance(cloud + jitter * self.generator.standard_normal(cloud.shape))

    def conclude(self) -> None:
        """Give the design the last surrogate, if that is better than nothing and than the engine."""
        design = self.design
        if (refinement := self.refinement) is None:
            return
        error = refinement.error
        if self._cloud is not None:
            error = float(np.hypot(error, design.slices.error_over(self._cloud)))
        if design.exact is not None and (refinement.ends or not error <= _GOOD_ENOUGH):
            log.info("No polynomial follows this likelihood closely, so the exact one is used.")
            return
        if refinement.checked is None:
            design.covered = None
            raise ModelError(
                "The likelihood has no value where the priors put the rates. Check them, and the unit of time."
            )
        design.surrogate = refinement.checked
        log.info("A surrogate stands in for the likelihood, with an error of %.2g at fresh points.", error)
        if error > ERROR_LIMIT and not design.stepped:
            warn(
                f"The surrogate of an SRN has an error of {error:.2g} in the log-likelihood, so draws may not be from "
                "the true posterior. Tighten vague priors, raise `bank_size`, or sample with `PseudoMarginal`."
            )
        elif self.rival is not None and not design.stepped:
            parameters = design.series.parameters
            where = zip(parameters.names, parameters.outward(np.exp(self.rival.mean(axis=0))), strict=True)
            warn(
                f"The posterior has another mode, near {', '.join(f'{name} = {x:.3g}' for name, x in where)}, which is "
                "nearly as high or higher. The surrogate of the SRN does not cover it, so no draw will show it. Use "
                "priors that rule one mode out, or use likelihood='exact'."
            )
