"""The two filters in the forms that samplers need: a pure function of the parameters, and an unbiased estimate."""

import copy
from functools import partial

import numpy as np

from pymc_frem import _limits
from pymc_frem._workers import Seed
from pymc_frem.bayes.likelihoods.ladder import LEAK, REACH, RUNGS, Misses, demand, size_of
from pymc_frem.data.sequences import Sequences
from pymc_frem.likelihood.linear_noise import LinearNoise
from pymc_frem.likelihood.particles.engine import ParticleFilter
from pymc_frem.likelihood.particles.passes import MOST_PARTICLES, FilterPass, Proposals
from pymc_frem.likelihood.states.engine import thickness
from pymc_frem.likelihood.states.filter import Chain
from pymc_frem.likelihood.states.solver import Solution
from pymc_frem.likelihood.states.state_sets import TooLarge, all_counts, surround


def _widened(chain: Chain, layers: int) -> Chain:
    wider, box = copy.copy(chain), all_counts(chain.kinetics)
    wider._link([surround(chain.kinetics, space.states, layers, box) for space in chain.piece.spaces])
    return wider


class FilterLadder:
    """As `Ladder`, with a ladder of sets for each sequence."""

    def __init__(self, sequences: Sequences, values: np.ndarray, limit: float = _limits.EXACT_WORK) -> None:
        self.kinetics, self._parameters = sequences.series.kinetics, sequences.series.parameters
        moments, rates = LinearNoise(sequences).moments(values), self._parameters.rates(values)
        self._values, self._misses, self.work = values, Misses(), 0.0
        self._rungs: dict[tuple[int, int], Chain] = {}
        self._anchors = []
        for piece in range(len(sequences)):
            chain = self._rungs[piece, 0] = Chain(sequences, piece, values, moments)
            self.work += chain.piece.work(rates)
            if self.work > limit:
                raise TooLarge(f"all steps together pass the limit of {limit:.0e} operations")
            self._anchors.append(self._summary(values, *chain.solve(values, checked=True)))
        longest = max((chain.piece.terms(rates) * np.diff(chain.pack.stages)).max() for chain in self._rungs.values())
        self._room = int(np.clip(REACH * longest, 1e6, _limits.EXACT_ROOM))

    def _summary(
        self, values: np.ndarray, solution: Solution, score: np.ndarray, _: np.ndarray
    ) -> tuple[float, np.ndarray]:
        firings, exposure = np.split(solution.means.sum(axis=0), 2)
        coefficients = self._parameters.coefficients(values)
        own = coefficients.score(firings - exposure * coefficients.rates)[0]
        return float(solution.logp.sum()), own + score

    def __call__(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """For `values` (pieces, parameters): logp (pieces,), its derivatives in their logs, and the load."""
        try:
            logp, slope, sizes = zip(*(self._solve(piece, row) for piece, row in enumerate(values)), strict=True)
            self._misses.reset()
            return np.array(logp), np.array(slope), min(1.0, max(sizes) / self._room)
        except TooLarge:  # a steep bowl points the way back from absurd rates
            self._misses.count()
            away = np.log(np.maximum(values, 1e-300) / np.maximum(self._values, 1e-300))
            steps = np.array([len(self._rungs[piece, 0].piece.spaces) for piece in range(len(values))])[:, None]
            bowl = np.array([logp for logp, _ in self._anchors]) - (10 * steps * away**2).sum(axis=1)
            return bowl, -20 * steps * away, np.inf

    def _rung(self, piece: int, rung: int) -> Chain:
        if rung == RUNGS:
            raise TooLarge("the states that matter keep growing")
        if (piece, rung) not in self._rungs:
            self._rungs[piece, rung] = _widened(self._rungs[piece, rung - 1], thickness(self.kinetics) << rung)
        return self._rungs[piece, rung]

    def _size(self, piece: int, rung: int, values: np.ndarray) -> float:
        pack, rates = self._rung(piece, rung).pack, self._parameters.rates(values)
        return float(size_of(pack, np.tile(rates, (len(pack.durations), 1))).max())

    def _solve(self, piece: int, values: np.ndarray) -> tuple[float, np.ndarray, float]:
        for rung in range(RUNGS):
            chain = self._rung(piece, rung)
            found = chain.solve_once(values, self._room)
            if not (leak := chain.leaks(found[0]).max()) > LEAK:
                above = partial(self._size, piece, rung + 1, values)
                return *self._summary(values, *found), demand(self._size(piece, rung, values), leak, self._room, above)
        raise TooLarge("the states that matter keep growing")


class UnbiasedFilter:
    """As `Unbiased`: styles and numbers of particles are fixed, and the proposals depend on the values alone."""

    def __init__(self, likelihood: ParticleFilter, error: float, paths: int | None = None) -> None:
        self._linear_noise, self._style, piece = likelihood.linear_noise, likelihood.style, likelihood.sequences.piece
        wanted = likelihood.least * len(likelihood.least) / error**2
        sizes = wanted[piece] * likelihood.share if paths is None else np.full(len(piece), paths)
        self.paths = np.clip(np.ceil(sizes), 16, MOST_PARTICLES).astype(int)
        plan = likelihood.aimed.plan(self._style)
        self._usual = self.paths @ (plan.events + plan.overhead)

    def pieces(self, values: np.ndarray, seed: Seed) -> np.ndarray:
        """Each sequence's estimate at `values` (parameters,), or NaN if the rates are too fast to simulate."""
        aim, sequences = Proposals.at(self._linear_noise, values), self._linear_noise.sequences
        plan, filter_pass, pieces = aim.plan(self._style), FilterPass(aim, derivatives=False), range(len(sequences))
        if not self.paths @ plan.events < REACH * self._usual:
            return np.full(len(pieces), np.nan)
        return np.array(
            [filter_pass.run(plan, p, self.paths[sequences.steps(p)], seed.child(p))[0][:, 0].sum() for p in pieces]
        )
