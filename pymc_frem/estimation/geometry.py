"""The log-likelihood around one point: its slopes and curvatures, the standard errors, and what is left unknown.

Everything is in log parameters, along the directions that diagonalise both the observed and the complete information.
Their ratio there, `observed`, is the fraction of the information that the observations keep. EM takes that fraction of
the way to the optimum; dividing by it is Newton's method. `steps` turns this into a step.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_frem.estimation.coordinates import Coordinates, edge_side
from pymc_frem.likelihood.evaluation import Evaluation, inverse_root

GONE = 2.0  # in the log of a value, from the usual one; beyond it a parameter is near an end of its range
FEW_FIRINGS = 3.0  # in all the data; a rate with fewer is barely determined, and may count as 0
PLATEAU_RISE = 0.01  # a slope in a log rate that is not worth following

_SELDOM = 10 * FEW_FIRINGS  # a rate with fewer may be vague in its log, and yet have a clear top in itself
_FLOOR_MARGIN = 1.5  # a step to the floor lands only near it
_RIDGE_SPREAD = 2.0  # a log standard error past which it is not worth resolving a curvature that may be zero
_RIDGE_NOISE = 0.01  # the most noise in `observed` with which a direction may be called a ridge
_PLATEAU_SPREAD = 10.0  # a log standard error that marks a plateau
_MOVES = 0.3  # the part in a direction from which a parameter counts as moving along it
_VAGUE_ERROR = 0.3  # a Monte Carlo error in a log rate, over which a weak direction's curvature changes too much
_WEAK = 0.1  # with less observed, the curvature is a small difference of large numbers


def variances_along(directions: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return the variance of a vector with this `covariance` along each of the `directions` (parameters, k)."""
    return np.abs(np.einsum("ak,ab,bk->k", directions, covariance, directions))


def _has_sunk(coordinates: Coordinates) -> np.ndarray:
    """Mark the parameters whose effect has fallen to the `floor`, and which no clear slope would raise again."""
    here = coordinates.here
    is_unnoticed = here.noticeable <= _FLOOR_MARGIN * coordinates.floors
    # Noise may hide the last of the way down. A rate is as good as there if 0 would change next to nothing.
    noise = 2 * np.sqrt(np.diag(here.noise))
    is_seldom = here.parameters.is_rate & (here.complete < FEW_FIRINGS)
    change_at_zero = np.abs(np.diag(here.information)) + np.abs(here.score) + noise
    is_lost_in_noise = is_seldom & (noise > 0) & (change_at_zero < coordinates.floor)
    inward_slope = -here.score * edge_side(here)
    return (is_unnoticed | is_lost_in_noise) & (inward_slope <= noise)


def _independent_directions(coordinates: Coordinates, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return directions (parameters, k) in the `free` parameters, and the fraction observed along each."""
    here = coordinates.here
    predicted = np.maximum(here.complete, 1e-300)
    # With the logarithmic mean of predicted and expected firings, score / scale is exactly the EM step.
    excess = np.maximum(here.score / predicted, 1e-3 - 1.0)
    excess = np.where((np.abs(excess) < 1e-12) | here.coupled, 1e-12, excess)
    scale = predicted * excess / np.log1p(excess)
    whitening = np.diag(1.0 / np.sqrt(scale[free]))
    among_free = np.ix_(free, free)
    if here.coupled.any():
        whitening = whitening @ inverse_root(here.correlation[among_free])
    # The curvature in a parameter itself differs from that in its log by the score.
    bend = coordinates.nearness * (predicted - edge_side(here) * here.score - scale) * free
    unobserved = here.missing - coordinates.net.T * bend @ coordinates.net
    missing, axes = np.linalg.eigh(whitening.T @ unobserved[among_free] @ whitening)
    directions = np.zeros((len(free), free.sum()))
    directions[free] = whitening @ axes
    return directions, np.minimum(1.0 - missing, _most_observed(here))


def _most_observed(here: Evaluation) -> float:
    """Data hold no more information than whole paths, but a curved law may bend the likelihood more."""
    return np.inf if here.coupled.any() else 1.0


@dataclass(frozen=True)
class Geometry:
    """An evaluation, resolved along k directions in which its slopes and curvatures are independent."""

    evaluation: Evaluation
    coordinates: Coordinates
    free: np.ndarray  # (parameters,) neither fixed nor pinned
    pinned: np.ndarray  # at an end of its range, or with no effect
    directions: np.ndarray  # (parameters, k), each of complete information 1
    observed: np.ndarray  # (k,) the fraction of that information which the data keep

    @classmethod
    def of(cls, evaluation: Evaluation, floor: float, fixed: np.ndarray) -> "Geometry":
        """Analyse `evaluation` in the parameters that are neither `fixed` nor falling below the `floor`."""
        coordinates = Coordinates(evaluation, floor)
        pinned = ~fixed & _has_sunk(coordinates)
        free = ~fixed & ~pinned
        return cls(evaluation, coordinates, free, pinned, *_independent_directions(coordinates, free))

    @cached_property
    def observed_error(self) -> np.ndarray:
        """The error in `observed`, from simulation and from rounding."""
        here = self.evaluation
        return np.sqrt(here.curvature_loads(self.directions).sum(axis=0)) + here.rounding.curvature

    @cached_property
    def slope(self) -> np.ndarray:
        """The score along each direction."""
        return self.evaluation.score @ self.directions

    @cached_property
    def slope_noise(self) -> np.ndarray:
        """The Monte Carlo error in `slope`."""
        return np.sqrt(variances_along(self.directions, self.evaluation.noise))

    @cached_property
    def slope_error(self) -> np.ndarray:
        return self.slope_noise + self.evaluation.rounding.slope

    @cached_property
    def size(self) -> np.ndarray:
        """The largest change in a log rate that a unit along each direction makes."""
        return self.evaluation.size_of(self.directions)

    @cached_property
    def curvature(self) -> np.ndarray:
        """The curvature that steps and errors use: `observed`, kept above its noise."""
        return np.minimum(np.maximum(np.abs(self.observed), 2 * self.observed_error), _most_observed(self.evaluation))

    @cached_property
    def resolved(self) -> np.ndarray:
        """The directions whose curvature is clearly above its noise."""
        return self.observed > 2 * self.observed_error

    @cached_property
    def flat(self) -> np.ndarray:
        """The directions that a climb leaves alone, as the likelihood is level there. Profiles then say why."""
        return self._is_ridge | self._is_plateau

    @property
    def _is_ridge(self) -> np.ndarray:
        """Neither slope nor curvature stands out from its error, and those errors are small."""
        here = self.evaluation
        # Off the optimum, a ridge has no curvature only on the scale on which it is straight: logs, or the rates' own.
        bend = here.score * ~here.coupled * (1.0 - self.coordinates.nearness) @ self.directions**2 / 2
        least = np.abs(np.abs(self.observed) - np.abs(bend))
        is_level = (least < 3 * self.observed_error) & (np.abs(self.slope) < 4 * self.slope_error)
        is_long = self.size > _RIDGE_SPREAD * np.sqrt(least + 2 * self.observed_error)
        is_precise = self.observed_error + self.size * self.slope_error < _RIDGE_NOISE
        return is_level & is_long & is_precise

    @property
    def _is_plateau(self) -> np.ndarray:
        """The likelihood has levelled off: a long way further on, it would be hardly any higher."""
        here = self.evaluation
        # Anything looks level in its log once it has little effect. Its way there is not long, but near an end.
        weight = np.minimum(here.complete / _SELDOM, 1.0)
        weight = np.where(here.parameters.is_rate, weight, 1.0 - self.coordinates.nearness)
        reach = here.size_of(self.directions * weight[:, None])
        is_long = reach > _PLATEAU_SPREAD * np.sqrt(np.abs(self.observed) + 2 * self.observed_error)
        is_level = np.abs(self.slope) + 2 * self.slope_error < PLATEAU_RISE * self.size
        clear_slope = np.maximum(np.abs(self.slope) - 2 * self.slope_error, 0.0)
        is_spent = clear_slope**2 <= PLATEAU_RISE * np.maximum(self.observed + 2 * self.observed_error, 0.0)
        return is_long & is_level & is_spent

    @cached_property
    def _moves_a_seldom_rate(self) -> np.ndarray:
        """The direction moves one rate near 0. Its log may be vague where the rate itself has a clear top."""
        parts = np.abs(self.directions)
        moved = parts > _MOVES * parts.max(axis=0, initial=0.0)
        is_seldom = self.evaluation.parameters.is_rate & (self.evaluation.complete < _SELDOM)
        return (moved.sum(axis=0) == 1) & (moved & is_seldom[:, None]).any(axis=0)

    @cached_property
    def vague(self) -> np.ndarray:
        """The directions in which an optimum cannot be told from a rise that levels off."""
        is_blurred = self.size * self.slope_noise / self.curvature > _VAGUE_ERROR
        may_bend_otherwise = is_blurred & ~self._moves_a_seldom_rate & (self.observed < _WEAK)
        return ~self.flat & (~self.resolved | may_bend_otherwise)

    @property
    def peaked(self) -> bool:
        """Whether the likelihood clearly bends down in every direction."""
        return bool((self.resolved & ~self.flat).all())

    @property
    def at_edge(self) -> np.ndarray:
        """The `pinned` parameters that have gone towards an end of their range, and do not just lack effect."""
        here = self.evaluation
        has_gone = np.abs(np.log(np.maximum(here.values, 1e-300) / here.parameters.usual)) > GONE
        return self.pinned & (~here.parameters.is_shape | has_gone)

    @cached_property
    def undetermined(self) -> np.ndarray:
        """The parameters that move along a flat direction."""
        parts = np.abs(self.directions[:, self.flat])
        return (parts > 0.1 * parts.max(axis=0, initial=0.0)).any(axis=1)

    def _owe_variance_to(self, directions: np.ndarray) -> np.ndarray:
        """Mark the parameters that have most of their variance from the `directions` in a mask."""
        return self.directions**2 @ (directions / self.curvature) > self.se**2 / 2

    @cached_property
    def unsure(self) -> np.ndarray:
        """The parameters whose variance is not known, as it comes from vague directions."""
        return self._owe_variance_to(self.vague)

    @cached_property
    def weak(self) -> np.ndarray:
        """The parameters whose variance comes from directions in which the data keep little information."""
        return self._owe_variance_to(~self.flat & (self.observed < _WEAK))

    @cached_property
    def covariance(self) -> np.ndarray:
        """The covariance of the log estimates, without the flat directions."""
        return (self.directions * (~self.flat / self.curvature)) @ self.directions.T

    @cached_property
    def se(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    @property
    def centring(self) -> np.ndarray:
        return self.coordinates.centring

    @cached_property
    def centred_se(self) -> np.ndarray:
        return np.sqrt(np.abs(np.diag(self.centring @ self.covariance @ self.centring.T)))

    @cached_property
    def mcse(self) -> np.ndarray:
        """The Monte Carlo error of the point that the step leads to, from those of the slope and the curvature."""
        from_slope = np.abs(np.diag(self.covariance @ self.evaluation.noise @ self.covariance))
        stride = np.minimum(np.abs(self.slope) / self.curvature, 1.0 / self.size)  # the trust region ends a longer one
        from_curvature = self.directions * (~self.flat * stride * self.observed_error / self.curvature)
        return np.sqrt(from_slope + (from_curvature**2).sum(axis=1))

    @property
    def blur(self) -> float:
        """The usual distance, in standard errors, by which Monte Carlo error moves the point that the step leads to."""
        return float(np.sqrt((self.slope_noise**2 / self.curvature)[~self.flat].sum()))

    @property
    def error(self) -> np.ndarray:
        """The error to report: `mcse`, or a bound on the bias if that is larger.

        Each piece's score is a ratio, biased by its covariance with the piece's logp. Those biases add up over the
        pieces where the noise averages out, to at most the product of the two totals' errors.
        """
        return self.mcse * max(1.0, self.evaluation.mcse)

    @property
    def truncation_error(self) -> np.ndarray:
        """About the most by which the estimates are off because sets of states are finite, or counts not normal."""
        return np.abs(self.covariance @ self.evaluation.score_truncation)

    def in_errors(self, change: np.ndarray) -> float:
        """Return the largest of the parameters' changes, in their standard errors."""
        known = self.se > 0
        return float((np.abs(change[known]) / self.se[known]).max(initial=0.0))

    def along(self, change: np.ndarray) -> np.ndarray:
        """Resolve a `change` in the logs along the directions."""
        return np.linalg.lstsq(self.directions, change, rcond=None)[0] if self.free.any() else np.zeros(0)

    def gain(self, step: np.ndarray) -> float:
        """Predict the rise in the log-likelihood that a small `step` brings."""
        along = self.along(self.coordinates.from_logs(step))
        return float(along @ (self.slope - 0.5 * self.curvature * along))

    def loads(self, tolerance: float, loglik_error: float) -> np.ndarray:
        """Return each piece's share (u, goals) of the variance allowed in the estimates, their errors and the value."""
        here = self.evaluation
        repeats = here.count[:, None] ** 2
        known = self.se > 0
        allowed = tolerance * self.se[known]
        influence = self.covariance[:, known] / allowed
        of_estimates = repeats * np.abs(np.einsum("uak,ak->uk", here.contributions.noise @ influence, influence))
        of_estimates = of_estimates / (of_estimates.sum(axis=0) + 1e-300) * (self.mcse[known] / allowed) ** 2
        bent = ~self.flat
        of_errors = here.curvature_loads(self.directions[:, bent]) / (2 * tolerance * self.curvature[bent]) ** 2
        of_value = repeats * here.contributions.variance[:, None] / loglik_error**2
        return np.hstack([of_estimates, of_errors, of_value])
