"""The shape of the log-likelihood around a point: the next step, standard errors, and what is left unknown.

Everything is in log parameters, along the directions that diagonalise both the observed and the complete information.
Their ratio there, `held`, is the fraction of the information that the observations keep. EM takes that fraction of
the way to the optimum; dividing by it is Newton's method.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_frem.likelihood.evaluation import Evaluation, inverse_root

_FLAT_SPREAD = 2.0  # a log standard error past which it is not worth resolving a curvature that may be zero
_FLOOR_MARGIN = 1.5  # a step to the floor lands only near it
_SHAPE_FLOOR = 0.01  # of the floor; a shape's distance from its edge, in errors, is the root of its information
_FLAT_NOISE = 0.01  # the most noise in `held` with which a direction may be called flat
_PLATEAU_SPREAD, _PLATEAU_RISE = 10.0, 0.01  # a log standard error, and a slope in a log rate, that mark a plateau
_SINKING = 0.3  # the most that other log rates rise for one that falls, where that one leads the way
_VAGUE_ERROR = 0.3  # a Monte Carlo error in a log rate, over which a weak direction's curvature changes too much
_WEAK_HELD = 0.1  # with less held, the curvature is a small difference of large numbers
_CURVATURE_CHANGE = 0.06  # relative, over the last step; it moves a standard error by 3%
_RUNS_OFF = 0.5  # the part in a direction from which a parameter counts as leading it
GONE = 2.0  # in the log of a value, from the usual one
_COUPLED_REACH = 1.5  # of the trust region, for the whole step of parameters that share laws
_SINKS, _RISES = -0.6, 2.0  # relative changes of a rate, beyond which its log is a poor scale to step in
_FEW_FIRINGS = 3.0  # in all the data, below which a rate may count as 0
_ALONE = 0.3  # of a direction's largest part; if no other is as large, it moves just one parameter
_UNCENTRED = 2.0  # a change in a log rate that does the same as a typical effect
_LONGEST_STEP = 10.0  # in a log parameter, against overflow


def edge_side(evaluation: Evaluation) -> np.ndarray:
    """The end of its range that each parameter is nearer to: -1 for the lower, and 1 for the upper."""
    parameters = evaluation.parameters
    return np.where(~parameters.is_rate & (evaluation.values > parameters.usual), 1.0, -1.0)


def _of_a_seldom_rate(evaluation: Evaluation, directions: np.ndarray) -> np.ndarray:
    """Mark the directions that move one rate near 0. Its log may be vague where the rate itself has a clear top."""
    parts = np.abs(directions)
    moved = parts > _ALONE * parts.max(axis=0, initial=0.0)
    seldom = evaluation.parameters.is_rate & (evaluation.complete < 10 * _FEW_FIRINGS)
    return (moved.sum(axis=0) == 1) & (moved & seldom[:, None]).any(axis=0)


@dataclass(frozen=True)
class Geometry:
    """An evaluation, resolved along k directions in which its slopes and curvatures are independent."""

    evaluation: Evaluation
    floor: float  # the predicted firings at which a falling rate counts as 0
    free: np.ndarray  # (parameters,) neither fixed nor at 0
    at_zero: np.ndarray  # for a parameter that shapes a law: at either end of its range, or with no effect
    directions: np.ndarray  # (parameters, k), each of complete information 1
    held: np.ndarray  # (k,)
    held_error: np.ndarray  # its Monte Carlo error
    slope: np.ndarray  # (k,) the score along each direction
    slope_error: np.ndarray
    flat: np.ndarray  # (k,) the likelihood is shown not to change along the direction

    @classmethod
    def of(cls, evaluation: Evaluation, floor: float, fixed: np.ndarray) -> "Geometry":
        """Analyse `evaluation` in the parameters that are neither `fixed` nor falling below the `floor`."""
        predicted, score = evaluation.complete, evaluation.score
        inward = -score * edge_side(evaluation)
        low = floor * np.where(evaluation.parameters.is_shape, _SHAPE_FLOOR, 1.0)
        sunk = evaluation.felt <= _FLOOR_MARGIN * low
        # Noise may hide the last of the way down. A rate is as good as there if 0 would change next to nothing.
        noise = 2 * np.sqrt(np.diag(evaluation.noise))
        seldom = evaluation.parameters.is_rate & (predicted < _FEW_FIRINGS)
        effect = np.abs(np.diag(evaluation.information)) + np.abs(score) + noise
        sunk |= seldom & (noise > 0) & (effect < floor)
        at_zero = ~fixed & sunk & (inward <= noise)
        free = ~fixed & ~at_zero
        # With the logarithmic mean of predicted and expected firings, score / scale is exactly the EM step.
        ratio = np.maximum(score[free] / np.maximum(predicted[free], 1e-300), 1e-3 - 1.0)
        ratio = np.where((np.abs(ratio) < 1e-12) | evaluation.coupled[free], 1e-12, ratio)
        root = np.sqrt(np.maximum(predicted[free], 1e-300) * ratio / np.log1p(ratio))
        whitening, coupled = np.diag(1.0 / root), evaluation.coupled.any()
        if coupled:
            whitening = whitening @ inverse_root(evaluation.correlation[np.ix_(free, free)])
        lost, axes = np.linalg.eigh(whitening.T @ evaluation.missing[np.ix_(free, free)] @ whitening)
        directions = np.zeros((len(free), free.sum()))
        directions[free] = whitening @ axes
        held = 1.0 - lost if coupled else np.minimum(1.0 - lost, 1.0)  # a curved law may bend the likelihood more
        held_error = np.sqrt(evaluation.curvature_loads(directions).sum(axis=0)) + evaluation.rounding[0]
        slope = score @ directions
        slope_error = (
            np.sqrt(np.abs(np.einsum("ak,ab,bk->k", directions, evaluation.noise, directions))) + evaluation.rounding[1]
        )
        # Off the optimum, a ridge has no curvature only on the scale on which it is straight: logs, or the rates' own.
        bend = score * ~evaluation.coupled @ directions**2 / 2
        least = np.minimum(np.abs(held - bend), np.abs(held + bend))
        size = evaluation.size_of(directions)
        flat = (least < 3 * held_error) & (np.abs(slope) < 4 * slope_error)
        # The log of a rate that hardly fires is vague however much is held, so that must be shown to be little too.
        flat &= (size > _FLAT_SPREAD * np.sqrt(least + 2 * held_error)) & (
            held_error + size * slope_error < _FLAT_NOISE
        )
        # A likelihood may also level off as rates rise without end. Further steps would be dearer, and gain nothing.
        most, parameters = np.abs(held) + 2 * held_error, evaluation.parameters
        # So may it as a shape such as a threshold runs off to no end, while a rate makes up for it.
        heading = directions * np.sign(slope) / size
        endless = (heading > _RUNS_OFF) & (parameters.high == np.inf)[:, None]
        endless |= (heading < -_RUNS_OFF) & (parameters.low == -np.inf)[:, None]
        runs_off = endless[parameters.is_shape & (predicted > 1.0)].any(axis=0)
        flat |= (
            ((size < 1.0) | runs_off)
            & (size > _PLATEAU_SPREAD * np.sqrt(most))
            & (np.abs(slope) + 2 * slope_error < _PLATEAU_RISE * size)
        )
        # A rate that sinks gently to 0 looks like both in its log, but it has an end to reach.
        leads = ((directions * np.sign(slope)).max(axis=0, initial=0.0) < _SINKING * size) & ~runs_off
        flat &= ~(leads & ((np.abs(slope) > 4 * slope_error) | (held > 4 * held_error)))
        flat &= ~(_of_a_seldom_rate(evaluation, directions) & (held > 3 * held_error))
        return cls(evaluation, floor, free, at_zero, directions, held, held_error, slope, slope_error, flat)

    @property
    def at_edge(self) -> np.ndarray:
        """The parameters `at_zero` that have gone towards an end of their range, and do not just lack effect."""
        here = self.evaluation
        gone = np.abs(np.log(np.maximum(here.values, 1e-300) / here.parameters.usual)) > GONE
        return self.at_zero & (~here.parameters.is_shape | gone)

    @cached_property
    def curvature(self) -> np.ndarray:
        """The curvature that steps and errors use: `held`, kept above its noise."""
        return np.minimum(
            np.maximum(np.abs(self.held), 2 * self.held_error), np.inf if self.evaluation.coupled.any() else 1.0
        )

    @cached_property
    def resolved(self) -> np.ndarray:
        """The directions whose curvature is clearly above its noise."""
        return self.held > 2 * self.held_error

    @property
    def peaked(self) -> bool:
        """Whether the likelihood clearly bends down in every direction."""
        return bool((self.resolved & ~self.flat).all())

    @cached_property
    def vague(self) -> np.ndarray:
        """The directions in which an optimum cannot be told from a rise that levels off."""
        error = (
            self.evaluation.size_of(self.directions) * (self.slope_error - self.evaluation.rounding[1]) / self.curvature
        )
        changes = (error > _VAGUE_ERROR) & ~_of_a_seldom_rate(self.evaluation, self.directions)
        return ~self.flat & (~self.resolved | (changes & (self.held < _WEAK_HELD)))

    @cached_property
    def unsure(self) -> np.ndarray:
        """The parameters that owe most of their variance to vague directions, so that it is not known."""
        return self.directions**2 @ (self.vague / self.curvature) > self.se**2 / 2

    @cached_property
    def centring(self) -> np.ndarray:
        """The matrix that takes out of a rate's log what only makes up for the effect of a covariate far from 0."""
        here = self.evaluation
        return np.eye(len(here.values)) + here.offsets * here.parameters.is_real * (np.abs(here.offsets) > _UNCENTRED)

    @cached_property
    def centred_se(self) -> np.ndarray:
        return np.sqrt(np.abs(np.diag(self.centring @ self.covariance @ self.centring.T)))

    @cached_property
    def weak(self) -> np.ndarray:
        """The parameters that owe most of their variance to directions in which the data keep little information."""
        return self.directions**2 @ (~self.flat * (self.held < _WEAK_HELD) / self.curvature) > self.se**2 / 2

    @cached_property
    def covariance(self) -> np.ndarray:
        """The covariance of the log estimates, without the flat directions."""
        return (self.directions * (~self.flat / self.curvature)) @ self.directions.T

    @cached_property
    def se(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    @cached_property
    def mcse(self) -> np.ndarray:
        """The Monte Carlo error of the point that the step leads to, from those of the slope and the curvature."""
        unsure = self.directions * (~self.flat * self.slope * self.held_error / self.curvature**2)
        return np.sqrt(
            np.abs(np.diag(self.covariance @ self.evaluation.noise @ self.covariance)) + (unsure**2).sum(axis=1)
        )

    @property
    def blur(self) -> float:
        """The usual distance, in standard errors, by which Monte Carlo error moves the point that the step leads to."""
        noise = self.slope_error - self.evaluation.rounding[1]
        return float(np.sqrt((noise**2 / self.curvature)[~self.flat].sum()))

    @property
    def error(self) -> np.ndarray:
        """The error to report: `mcse`, or a bound on the bias if that is larger.

        Each piece's score is a ratio, biased by its covariance with the piece's logp. Those biases add up over the
        pieces where the noise averages out, to at most the product of the two totals' errors.
        """
        return self.mcse * max(1.0, self.evaluation.mcse)

    @property
    def edge_error(self) -> np.ndarray:
        """About the most by which the estimates are off because sets of states are finite, or counts not normal."""
        return np.abs(self.covariance @ self.evaluation.edge_score)

    def in_errors(self, change: np.ndarray) -> float:
        """Return the largest of the parameters' changes, in their standard errors."""
        known = self.se > 0
        return float((np.abs(change[known]) / self.se[known]).max(initial=0.0))

    def distance(self, close: float) -> float:
        """Measure how far the optimum is: 1 is `close` standard errors in some direction, or `_CURVATURE_CHANGE`."""
        weights = self.directions**2 / 2 * ~self.evaluation.coupled[:, None]
        unsure = np.sqrt(np.abs(np.einsum("ak,ab,bk->k", weights, self.evaluation.noise, weights)))
        bend = np.abs(self.evaluation.score @ weights) / (_CURVATURE_CHANGE * self.curvature + 2 * unsure)
        reach = np.abs(self.slope) * self._belief / np.sqrt(self.curvature) / close
        return float(np.maximum(reach, bend * self.resolved)[~self.flat].max(initial=0.0))

    @cached_property
    def _belief(self) -> np.ndarray:
        """The share of each slope to act on. Where the curvature is lost in noise, only a clear slope counts.

        Otherwise a fit would wander along a ridge, or creep on over a plateau.
        """
        size = self.evaluation.size_of(self.directions)
        doubt = 2 * self.slope_error**2 + (_PLATEAU_RISE * size * (size < 1.0)) ** 2
        return np.where(self.resolved, 1.0, 1.0 - doubt / np.maximum(self.slope**2, doubt))

    @cached_property
    def undetermined(self) -> np.ndarray:
        """The parameters that move along a flat direction."""
        along = np.abs(self.directions[:, self.flat])
        return (along > 0.1 * along.max(axis=0, initial=0.0)).any(axis=1)

    def step(self, radius: float = 1.0) -> np.ndarray:
        """Return the EM step, plus what Newton's method adds to it within `radius` in each direction."""
        coupled, parameters = self.evaluation.coupled, self.evaluation.parameters
        step = self._step(radius, coupled)
        # A ridge between a rate and a noise's scale is straight in their logs, and a step bent for rates leaves it.
        if (parameters.is_shape & ~parameters.in_laws).any() and self.gain(step) < 0:
            return self._step(radius, np.ones_like(coupled))
        return step

    def _step(self, radius: float, coupled: np.ndarray) -> np.ndarray:
        here, sure = self.evaluation, 1.0 / np.maximum(self.curvature, 1.0)
        extra = self.slope * self._belief * (1.0 / self.curvature - sure) * ~self.flat
        limit = radius / here.size_of(self.directions)
        leap = self.directions @ np.clip(extra, -limit, limit)
        # The data pin down sums of firings, so ridges are straight in the rates, and curved in their logs.
        drift = (here.complete + here.score) * (np.expm1(leap * ~coupled) - leap * ~coupled) @ self.directions
        plain = self.directions @ (sure * self.slope * ~self.flat)
        step = leap + plain - self.directions @ (drift * np.clip(self.held, 0.0, 1.0) ** 2)
        if here.sharp and not coupled.any():  # that correction would not do, so go straight in the rates
            fall = max(-leap.min(), 1e-300)
            ratio = np.exp(np.minimum(plain, _LONGEST_STEP)) - leap * np.expm1(-fall) / fall
            step = np.log(ratio) if (ratio > 0).all() else step
        room = np.log(self.floor / np.maximum(here.felt, self.floor))
        # With coupled parameters that is only a step of Fisher scoring, which needs a trust region too.
        shared = step / max(1.0, here.size_of((step * coupled)[:, None])[0] / (_COUPLED_REACH * radius))
        return np.where(coupled, shared, np.clip(step, np.maximum(room, -_LONGEST_STEP), _LONGEST_STEP))

    def step_by_zero(self) -> np.ndarray | None:
        """Return Newton's step in the rates themselves, if it takes one most of the way to 0 or far up from there.

        In the logs that way takes many steps, and each costs a whole pass of paths.
        """
        here, free = self.evaluation, self.free
        if here.coupled.any() or not here.parameters.is_rate[free].all() or self.flat.any() or not free.any():
            return None
        from scipy.optimize import lsq_linear

        scale = np.sqrt(here.complete[free])
        bend = (here.information + np.diag(here.score))[np.ix_(free, free)] / np.outer(scale, scale)
        if np.linalg.eigvalsh(bend).min() <= 0:
            return None
        root = np.linalg.cholesky(bend)
        least = np.minimum(self.floor / here.complete[free], 0.999) - 1.0
        slope = np.linalg.solve(root, here.score[free] / scale)
        change = lsq_linear(root.T, slope, (least * scale, np.inf), method="bvls").x / scale
        moved = (change < _SINKS) | (change > _RISES)
        # Only rates that the data cannot tell from 0 may go that far, or else the estimates are still too rough.
        if not moved.any() or (np.abs(change) > 3 * self.se[free])[~moved].any() or (self.se[free][moved] < 0.5).any():
            return None
        step = np.zeros(len(free))
        step[free] = np.log1p(change)
        return step

    def gain(self, step: np.ndarray) -> float:
        """Predict the rise in the log-likelihood that a small `step` brings."""
        along = np.linalg.lstsq(self.directions, step, rcond=None)[0] if self.free.any() else np.zeros(0)
        return float(along @ (self.slope - 0.5 * self.curvature * along))

    def loads(self, tolerance: float, loglik_error: float) -> np.ndarray:
        """Return each piece's share (u, goals) of the variance allowed in the estimates, their errors and the value."""
        contributions, weight = self.evaluation.contributions, self.evaluation.count[:, None] ** 2
        known = self.se > 0
        influence = self.covariance[:, known] / (tolerance * self.se[known])
        estimates = np.abs(np.einsum("uak,ak->uk", contributions.noise @ influence, influence))
        estimates *= (self.mcse[known] / (tolerance * self.se[known])) ** 2 / (
            (weight * estimates).sum(axis=0) + 1e-300
        )
        sloped = ~self.flat
        errors = (
            self.evaluation.curvature_loads(self.directions[:, sloped]) / (2 * tolerance * self.curvature[sloped]) ** 2
        )
        return np.hstack([weight * estimates, errors, weight * contributions.variance[:, None] / loglik_error**2])
