"""Phase I: from seeds to starting rates, without simulating (the paper's section 4.1).

The paper makes the forward and reverse ODEs meet, for all intervals at once ("joint") or for each on its own
("intervals"). Means alone cannot tell a slow reversible pair from a fast one, so "moments" also matches the variance
of the changes. It needs no seed, which makes it the source of the rates' scale too.
"""

import numpy as np

from pymc_frem._errors import InvalidLaw
from pymc_frem._interrupts import stop_if_abandoned
from pymc_frem._rows import even_sample
from pymc_frem.data.pieces.transitions import Transitions
from pymc_frem.estimation.centring import Centring
from pymc_frem.estimation.starts.fisher_scoring import Misfit, descend
from pymc_frem.kernels.approximations.mean_field import flow
from pymc_frem.likelihood.linear_noise import BROKEN

FORMS = ("moments", "joint", "intervals", "none")
_MOST_INTERVALS = 1000  # a start needs no more than an even sample of them
_MOST_NUMBERS = 10**7  # in the intervals' matrices over pairs of reactions, for the sake of memory
_OFF_ZERO = 0.05  # added to the counts, so that a reaction whose reactant is unseen has some exposure
_VARIANCE_FLOOR = 0.05  # as a share of a species' mean squared change, up to 1
_START_RANGE = 3  # in the logs around the rough rates; further out the misfit has little slope
_SEARCH_RANGE = 12  # the same for the whole search, which must stop short of overflow
_SCALE_PULL = 3.0  # a standard deviation in the logs; wide, so that it only settles ridges
_SEED_PULL = 1.5  # the same towards a chain's seed; narrower, so that chains stay apart on a ridge
_SIMPSON = np.array([1.0, 4.0, 1.0]) / 6
_SHAPE_STARTS = 8  # further searches, for laws whose shapes may have several optima
_INVALID_GAP = 1e12  # in counts; it stands for the gaps at rates that make a law invalid
_TIE_BREAK = 1e-2  # the weight of the seed beside gaps in counts; too small to move a determined rate


def _sample(transitions: Transitions) -> np.ndarray:
    """Choose the rows of an even sample of the transitions."""
    most = np.clip(_MOST_NUMBERS // len(transitions.kinetics.lines) ** 2, 10, _MOST_INTERVALS)
    return even_sample(len(transitions.count), int(most))


class _Moments:
    """A likelihood that takes each change as normal, with the propensities along the line between its ends."""

    def __init__(self, transitions: Transitions) -> None:
        rows = _sample(transitions)
        self.kinetics = transitions.kinetics
        self.transitions = transitions.only(rows)
        self.centring = Centring(transitions)
        start = transitions.start[rows]
        self.count = transitions.count[rows]
        self.change = transitions.end[rows] - start
        line = start + np.array([0.0, 0.5, 1.0])[:, None, None] * self.change + _OFF_ZERO
        self.line = line.swapaxes(0, 1)
        self.parameters = transitions.parameters
        self._at_one: tuple[np.ndarray, np.ndarray] | None = None
        self._at_one = self._firings(np.ones(len(self.parameters))) if self.parameters.simple else None
        # Conserved totals have no variance. Their floor must not swamp a species that seldom changes.
        self.floor = _VARIANCE_FLOOR * np.clip(np.average(self.change**2, axis=0, weights=self.count), 0.01, 1.0)
        self.duration = float(self.count @ transitions.duration[rows])

    def _firings(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The firings (u, reactions) by Simpson's rule, and the slopes (u, reactions, parameters) of their logs."""
        coefficients = self.transitions.coefficients(values)
        if self._at_one is not None:
            return self._at_one[0] * coefficients.rates, self._at_one[1]
        for states in (self.transitions.start, self.transitions.end):
            self.kinetics.check(states, coefficients.inner)
        firings, slopes = self.kinetics.rough_firings(coefficients, self.line)
        firings = firings * _SIMPSON[:, None]
        total = firings.sum(axis=1)
        if coefficients.simple:
            return total, slopes[:, 0]
        return total, np.einsum("unj,unjp->ujp", firings / (total[:, None] + 1e-300), slopes)

    def rough(self) -> np.ndarray:
        """Return the rates at which each parameter's reactions would explain an equal part of the changes."""
        jumps = self.kinetics.jumps
        usual = self.parameters.usual
        levers = self.parameters.levers
        moved = (self.count @ np.abs(self.change) + 0.5) / np.maximum(np.abs(jumps).sum(axis=0), 1)
        firings = np.where(jumps != 0, moved, moved.max()).min(axis=1)
        exposure = self.count @ self._firings(usual)[0] @ (levers != 0)
        moves = (levers != 0).any(axis=0)
        factor = np.where(moves, firings @ (levers != 0) / np.where(exposure > 0, exposure, self.duration), 1.0)
        return usual * factor**self.parameters.pace

    def misfit(self, logs: np.ndarray) -> Misfit:
        try:
            jumps = self.kinetics.jumps.astype(float)
            firings, slopes = self._firings(np.exp(logs))
        except InvalidLaw:
            return Misfit(logs, BROKEN, 0 * logs, np.eye(len(logs)))
        variance = (jumps.T * firings[:, None]) @ jumps
        variance += (self.floor + 1e-10 * np.trace(variance, axis1=1, axis2=2)[:, None, None]) * np.eye(jumps.shape[1])
        precision = np.linalg.inv(variance)
        residual = self.change - firings @ jumps
        scaled = np.einsum("uab,ub->ua", precision, residual)
        overlap = jumps @ precision @ jumps.T
        along = scaled @ jumps.T
        self_overlap = np.diagonal(overlap, axis1=1, axis2=2)
        value = 0.5 * self.count @ ((scaled * residual).sum(axis=1) + np.linalg.slogdet(variance)[1])
        gradient = -self.count @ ((firings * (along + 0.5 * (along**2 - self_overlap)))[:, None] @ slopes)[:, 0]
        pairs = overlap * (1.0 + 0.5 * overlap) * firings[:, None]
        weighted = slopes * (self.count[:, None] * firings)[..., None]
        return Misfit(logs, value, gradient, np.tensordot(weighted, pairs @ slopes, ((0, 1), (0, 1))))

    def fit(self, seed: np.ndarray, spread: float, start: np.ndarray | None = None) -> Misfit:
        """Find the best rates near `seed`. A weak pull to it keeps chains apart wherever the data would not."""
        centre, rough, first = np.log([seed, self.rough(), seed if start is None else start]) @ self.centring.forth.T
        first = np.clip(first, rough - _START_RANGE, rough + _START_RANGE)
        bounds = np.array([rough - _SEARCH_RANGE, rough + _SEARCH_RANGE])
        return descend(self.misfit, self.centring, (centre, spread), first, bounds, 200)


def data_scale(transitions: Transitions) -> np.ndarray:
    """Find rates of about the right size, whatever the unit of time."""
    moments = _Moments(transitions)
    rough = moments.rough()
    shapes = transitions.parameters.is_curved
    scatter = np.random.default_rng(0).standard_normal((_SHAPE_STARTS * bool(shapes.any()), len(rough))) * shapes
    optima = [
        moments.fit(rough, _SCALE_PULL, rough * np.exp(shift)) for shift in (0.0, *moments.centring.scattered(scatter))
    ]
    return np.exp(min(optima, key=lambda top: round(top.value, 1)).logs)


def meeting_gaps(transitions: Transitions, rows: np.ndarray, values: np.ndarray, meeting: float) -> np.ndarray:
    """Return the forward less the reverse ODE's solution (rows, species) at the time when they should meet."""
    kinetics = transitions.kinetics
    duration = transitions.duration[rows]
    ahead = transitions.start[rows]
    behind = transitions.end[rows]
    rates = transitions.parameters.coefficients(values, transitions.schedule.take(rows), 0).mean.copy()
    jumps = kinetics.jumps.astype(float)
    ceiling = 1e3 * (1.0 + max(ahead.max(), behind.max()))
    flow(kinetics.forward, jumps, rates, meeting * duration, ceiling, ahead)
    flow(kinetics.reverse, -jumps, rates, (1.0 - meeting) * duration, ceiling, behind)
    return np.nan_to_num(ahead - behind, nan=ceiling)


def _match(
    transitions: Transitions, rows: np.ndarray, weight: np.ndarray, seed: np.ndarray, meeting: float, moved: np.ndarray
) -> np.ndarray:
    """Find the factors on the `moved` parameters of `seed` that close the `meeting_gaps` of these `rows`."""
    from scipy.optimize import least_squares

    root = np.sqrt(weight / weight.mean())[:, None]
    values = seed.copy()

    def residuals(factor: np.ndarray) -> np.ndarray:
        stop_if_abandoned()
        # One interval seldom determines every rate; the last residuals choose the solution nearest the seed.
        values[moved] = seed[moved] * factor
        try:
            gaps = root * meeting_gaps(transitions, rows, values, meeting)
        except InvalidLaw:
            gaps = np.full(transitions.start[rows].shape, _INVALID_GAP)
        return np.concatenate([gaps.ravel(), _TIE_BREAK * np.log(factor)])

    return least_squares(residuals, np.ones(moved.sum()), bounds=(1e-4, 1e4), ftol=1e-5, max_nfev=60).x


def phase_one(transitions: Transitions, seed: np.ndarray, form: str, meeting: float) -> np.ndarray:
    """Turn a chain's `seed` into its start, by one of the `FORMS`."""
    if form == "none":
        return seed
    if form == "moments":
        return np.exp(_Moments(transitions).fit(seed, _SEED_PULL).logs)
    rows = _sample(transitions)
    weight = transitions.count[rows] / transitions.duration[rows]
    # The paper's forms are for rates. One interval cannot show a law's shape, so that comes from the moments.
    if not (moved := transitions.parameters.is_rate).all():
        seed = phase_one(transitions, seed, "moments", meeting)
    start = seed.copy()
    if moved.any() and form == "joint":
        start[moved] *= _match(transitions, rows, weight, seed, meeting, moved)
    elif moved.any():
        factors = [_match(transitions, rows[[k]], weight[[k]], seed, meeting, moved) for k in range(len(rows))]
        start[moved] *= np.average(factors, axis=0, weights=weight)
    return start
