"""The stationary law of a network, and its derivatives in the parameters.

The law solves pi Q = 0 on a finite set of states, whose edge reflects. The set starts from a simulated path, and grows
wherever probability presses on its edge. Differentiating that equation gives the score with the same factorisation.
Nothing is subtracted in the elimination but on the diagonal, so far tails keep their relative accuracy.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import combinations
from typing import Any, NoReturn

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import InvalidLaw, TooWide
from pymc_frem._interrupts import halt_flag, stop_if_abandoned
from pymc_frem.data.measurement import Slopes
from pymc_frem.data.starts.wells import wells
from pymc_frem.kernels.ssa import advance
from pymc_frem.kernels.states.jump_chain import OPEN
from pymc_frem.kernels.states.spreading import spread_out
from pymc_frem.network.expression import evaluate
from pymc_frem.network.kinetics import Kinetics
from pymc_frem.network.laws.derivatives import log_derivative
from pymc_frem.network.laws.parameters import Parameters
from pymc_frem.network.laws.schedule import Schedule

_WALK = 2000  # events of the path from which the set starts
_ROUNDS = 60  # of growth; the reach grows by half in each
_MOST_MOVES = 300  # of the anchor, in the search for a likely state within one set
_FIRST_REACH = 8
_MARGIN = 1e-9  # the flow over the edge, relative to that through the least likely state that is asked for
_SCOUTS = 32  # walks that look for a choice with no way back
_SCOUTING = 100  # and their steps
_LEAK = 1e-10  # the share of each state's outflow that is lost in a rough solution
_LONGEST_RETURN = 1e12  # events on the way back to the anchor; the rounding error is about 1e-16 of this
_BESIDE = 1e-3  # a relative change in the values that is far too small to call for other states
_DIFFERENCE_STEP = 1e-5  # in a log parameter, for second derivatives


@dataclass(frozen=True, eq=False)
class Law:
    """The law on the `states`, of which those that were asked for are the rows `asked`."""

    states: np.ndarray
    chance: np.ndarray
    asked: np.ndarray
    differentiate: Callable[[], np.ndarray]

    @cached_property
    def score(self) -> np.ndarray:
        """The derivatives (states, parameters) of the log chances."""
        return self.differentiate()

    @property
    def fisher(self) -> np.ndarray:
        return self.score.T * self.chance @ self.score


@dataclass(frozen=True, eq=False)
class Stationary:
    """The law that is reached from the state `origin`, if the rates stay those of this `time` and `covariates`."""

    kinetics: Kinetics
    parameters: Parameters
    origin: np.ndarray
    covariates: np.ndarray
    time: float = 0.0
    _forks: dict[bytes, str | None] = field(default_factory=dict)  # by the mask of the rates that are not 0

    @property
    def schedule(self) -> Schedule:
        return Schedule.constant(np.ones(1), self.covariates[None], self.time)

    def law(self, values: np.ndarray, depth: float) -> Law:
        """The law at `values`, accurate for states that are more likely than `depth`."""
        return _remembered(self, values.tobytes(), depth)

    def terms(
        self, values: np.ndarray, states: np.ndarray, conditions: np.ndarray, order: int
    ) -> tuple[np.ndarray, Slopes]:
        """Return the log chances (n,) of `states` and their derivatives, as `ParametricLaw.terms` does."""
        states = states[:, : len(self.origin)]
        return self._terms(self.solve(values, states), values, order)

    def terms_in_lanes(self, lanes: np.ndarray, states: np.ndarray) -> list[tuple[np.ndarray, Slopes]]:
        """Do as `terms` at several points. Those that differ from the first only for derivatives share its set."""
        states = states[:, : len(self.origin)]
        first = self.solve(lanes[0], states)
        laws = [
            self._beside(first, values) if np.allclose(values, lanes[0], _BESIDE, 0.0) else self.solve(values, states)
            for values in lanes[1:]
        ]
        return [self._terms(law, values, 0) for law, values in zip([first, *laws], lanes, strict=True)]

    def _beside(self, law: Law, values: np.ndarray) -> Law:
        """Solve on the set of a `law` at almost the same values."""
        coefficients = self.parameters.coefficients(values, self.schedule, 0)
        laws = self.kinetics.forward._replace(inner=coefficients.inner[0, 0])
        seeds = law.states, np.zeros(len(law.states), np.int64), len(law.states)
        states, rows, target, flow = spread_out(laws, self.kinetics.jumps.astype(float), coefficients.rates[0], *seeds)
        chance, differentiate, _ = self._balance(states, target, flow, rows[law.chance.argmax()], values)
        return Law(states, chance, rows[law.asked], differentiate)

    def _terms(self, law: Law, values: np.ndarray, order: int) -> tuple[np.ndarray, Slopes]:
        size = len(values)
        score = law.score[law.asked]
        fisher = np.broadcast_to(law.fisher, (len(score), size, size))
        residual = np.broadcast_to(0.0, fisher.shape)
        if order > 1:
            beside = [self._beside(law, values * np.exp(_DIFFERENCE_STEP * unit)) for unit in np.eye(size)]
            second = np.stack([nearby.score[nearby.asked] - score for nearby in beside], axis=1) / _DIFFERENCE_STEP
            residual = fisher + (second + second.swapaxes(1, 2)) / 2
        with np.errstate(divide="ignore"):
            return np.log(law.chance[law.asked]), Slopes(score, fisher, residual)

    def _refuse(self, reason: str, error: type[InvalidLaw] = InvalidLaw) -> NoReturn:
        raise error(f"From {self.kinetics.describe(self.origin)} the network has no stationary law: {reason}.")

    def _still_possible(self, state: np.ndarray) -> np.ndarray:
        """The mask of the reactions that are not out of the question for ever, for want of some species."""
        kinetics = self.kinetics
        present = state > 0
        while True:
            trials = present * np.vstack([np.maximum(state, 1), state + 3, state + 100, 1 + 0 * state])
            possible = (kinetics.factors(trials) != 0).any(axis=0) | ~kinetics.reactants[:, ~present].any(axis=1)
            possible &= kinetics.lasting
            if ((more := present | (kinetics.jumps[possible] > 0).any(axis=0)) == present).all():
                return possible
            present = more

    def _fork(self, rates: np.ndarray, inner: np.ndarray) -> str | None:
        """Describe two states that can be reached, but lead to no state in common. A path would meet only one."""
        jumps = self.kinetics.jumps
        generator = np.random.default_rng(0)
        states = np.tile(self.origin.astype(float), (_SCOUTS, 1))
        for _ in range(_SCOUTING):  # each takes any reaction that can fire, however slow
            draws = (self.kinetics.factors(states, inner) > 0) * (rates > 0) * generator.random((_SCOUTS, len(jumps)))
            states += jumps[draws.argmax(axis=1)] * draws.any(axis=1, keepdims=True)
        states = states[np.unique(states > 0, axis=0, return_index=True)[1]]
        for (one, left), (other, right) in combinations(((state, self._still_possible(state)) for state in states), 2):
            moves = np.vstack([jumps[left | right], 0 * one])
            if np.linalg.matrix_rank(np.vstack([moves, one - other])) > np.linalg.matrix_rank(moves):
                return f"{self.kinetics.describe(one)} or at {self.kinetics.describe(other)}"
        return None

    @cached_property
    def _free(self) -> np.ndarray:
        """The mask of the species that are in no conserved total."""
        jumps = self.kinetics.jumps[self._still_possible(self.origin)].astype(float)
        return np.diag(np.linalg.pinv(jumps) @ jumps) > 1.0 - 1e-9

    def _meets_all(self, modes: np.ndarray, states: np.ndarray) -> bool:
        """Whether some of the `states` lie near each of the `modes`."""
        return all((np.abs(states - mode) <= 2.0 + mode**0.5)[:, self._free].all(axis=1).any() for mode in modes)

    def _walk(self, rates: np.ndarray, laws: Any) -> np.ndarray:
        """The states along one path from the origin."""
        journal = np.full((_WALK + 1, 3), -1.0)
        state = self.origin[:, None].copy()
        record = np.zeros((2 * self.kinetics.channels + 1, 1))
        path = np.uint64(0), np.zeros(1, np.int64), float(_WALK)
        if advance(laws, laws, False, rates, 1e200, *path, state, record, 0, journal, halt_flag()) < 0:
            self.kinetics.refuse_state(state[:, 0], inner=laws.inner[None])
        return np.vstack([self.origin, self.kinetics.jumps[journal[journal[:, 2] >= 0, 2].astype(int)]]).cumsum(axis=0)

    def solve(self, values: np.ndarray, asked: np.ndarray | None = None, depth: float = 1.0) -> Law:
        """Work the law out, accurately at the states `asked` and at all that are more likely than `depth`."""
        kinetics = self.kinetics
        asked = np.empty((0, len(self.origin))) if asked is None else asked
        coefficients = self.parameters.coefficients(values, self.schedule, 0)
        rates = coefficients.rates[0]
        laws = kinetics.forward._replace(inner=coefficients.inner[0, 0])
        jumps = kinetics.jumps.astype(float)
        if (key := (rates > 0).tobytes()) not in self._forks:
            self._forks[key] = self._fork(rates, laws.inner)
        if (fork := self._forks[key]) is not None:
            self._refuse(f"chance decides for good between two fates, as at {fork}")
        walked = self._walk(rates, laws)
        law = None
        walked = walked[len(walked) // 2 :]
        modes = wells(kinetics, rates, laws.inner, self.origin, self._free)
        modes = modes if len(modes) > 1 else modes[:0]
        apart = False
        seeds = np.vstack([asked, walked])
        reach = float(_FIRST_REACH)
        credit = np.full(len(seeds), _FIRST_REACH // 2)
        anchor = len(seeds) - 1
        for _ in range(_ROUNDS):
            stop_if_abandoned()
            room = min(4096 + 4 * len(seeds), max(_limits.STATIONARY_STATES, len(seeds)))
            states, rows, target, flow = spread_out(laws, jumps, rates, seeds, credit, room)
            if not (valid := ((flow >= 0) & (flow < np.inf)).all(axis=1)).all():
                kinetics.refuse_state(states[valid.argmin()], inner=coefficients.inner[0])
            chance, differentiate, longest = self._balance(states, target, flow, rows[anchor], values)
            wanted = chance[rows[: len(asked)]]
            over = chance * (flow * (target == OPEN)).sum(axis=1)
            least = min(depth, wanted[wanted > 0].min(initial=1.0)) * (chance @ flow.sum(axis=1))
            if not (pressed := over > max(_MARGIN * least, 1e-300)).any():
                law = Law(states, chance, rows[: len(asked)], differentiate)
                apart = longest > _LONGEST_RETURN or not self._meets_all(modes, states[chance > 0])
                # A state far in a tail, or a mode beyond a valley, has no chance until the set has grown out to it.
                if (wanted.all() and not apart) or longest > _LONGEST_RETURN or not (pressed := over > 1e-300).any():
                    break
            if len(states) >= _limits.STATIONARY_STATES:
                break
            seeds = np.vstack([asked, states])
            reach = 1.5 * reach
            anchor = len(asked) + int(chance.argmax())
            credit = np.append(np.zeros(len(asked), np.int64), pressed * int(min(reach, room)))
        if apart:
            raise TooWide(
                "The network passes so rarely between some of its states, as between two stable ones, that its "
                "stationary law cannot be computed. Cells would not reach it either: give `initial` and `t0` instead."
            )
        if law is not None:
            return law
        rising = int((chance @ states - self.origin).argmax())
        self._refuse(
            f"{kinetics.species[rising]} grows without bound, or else the law spreads over more than "
            f"{_limits.STATIONARY_STATES:,} states",
            TooWide,
        )

    def _balance(
        self, states: np.ndarray, target: np.ndarray, flow: np.ndarray, anchor: int, values: np.ndarray, moves: int = 0
    ) -> tuple[np.ndarray, Callable[[], np.ndarray], float]:
        """Solve on a set. Return the chances, a function for their scores, and the longest way to the anchor."""
        from scipy.sparse import csc_array, csgraph, csr_array
        from scipy.sparse.linalg import splu

        if moves > _MOST_MOVES:
            self._refuse("its counts drift on without settling", TooWide)
        size = len(states)
        source, reaction = np.nonzero(target >= 0)
        onward = target[source, reaction]
        graph = csr_array(
            (np.ones(len(source)), onward.copy(), np.searchsorted(source, np.arange(size + 1))), (size, size)
        )
        graph.sum_duplicates()
        classes, label = csgraph.connected_components(graph, connection="strong")
        leaks = np.bincount(label[source], label[source] != label[onward], classes) > 0
        closed = np.flatnonzero(~leaks & (np.bincount(label, (target == OPEN).any(axis=1), classes) == 0))
        if len(closed) and label[anchor] not in closed:
            reached = csgraph.breadth_first_order(graph, anchor, return_predecessors=False)
            closed = np.intersect1d(closed, label[reached])
        if len(closed) > 1 and label[anchor] not in closed:
            self._refuse("chance decides which of several sets of states it is caught in")
        chosen = label[anchor] if label[anchor] in closed or not len(closed) else closed[0]
        members = np.flatnonzero(label == chosen)
        chance = np.zeros(size)
        if len(members) == 1 and chosen in closed:
            self._refuse(f"it ends at {self.kinetics.describe(states[members[0]])}, where nothing happens any more")
        if len(members) == 1:  # a count that only rises: the set must go on from its edge
            chance[np.flatnonzero((target == OPEN).any(axis=1))[-1]] = 1.0
            return chance, lambda: np.zeros((size, len(values))), 0.0
        inside = (label[source] == chosen) & (label[onward] == chosen)
        source = source[inside]
        onward = onward[inside]
        reaction = reaction[inside]
        rate = flow[source, reaction]
        anchor = anchor if label[anchor] == chosen else members[0]
        # With the anchor's chance fixed at 1, the others follow from their own balances.
        others = members[members != anchor]
        place = np.full(size, len(others))
        place[others] = np.arange(len(others))
        cells = np.array([place[np.append(source, onward)], place[np.tile(source, 2)]])
        kept = (cells < len(others)).all(axis=0)
        matrix = csc_array((np.append(rate, -rate)[kept], tuple(cells[:, kept])), (len(others),) * 2)
        options: dict[str, Any] = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
        try:
            factors = splu(matrix, "MMD_AT_PLUS_A", **options)
            rough = False
        except RuntimeError:  # the way back to the anchor is lost in rounding; a leak still shows where the law lies
            matrix.setdiag(matrix.diagonal() * (1.0 + _LEAK))
            factors = splu(matrix, "MMD_AT_PLUS_A", **options)
            rough = True
        chance[others] = np.abs(factors.solve(np.bincount(onward, rate * (source == anchor), size)[others]))
        chance[anchor] = 1.0
        if not chance.max() <= (1.0 if rough else 1e6):  # an unlikely anchor leaves the elimination too few digits
            return self._balance(states, target, flow, int(np.nan_to_num(chance).argmax()), values, moves + 1)
        chance /= chance.sum()
        if leaks[chosen]:  # what flows to other classes in the set must count as pressing on the edge
            outward = (target >= 0) & (label[target] != chosen) & (label == chosen)[:, None]
            if (chance @ (flow * outward)).sum() > _MARGIN * (chance @ flow).sum():
                return self._balance(states, target, flow, int(target[outward][0]), values, moves + 1)

        def differentiate() -> np.ndarray:
            pushed, change = np.zeros((2, size, len(values)))
            moved = (chance[source] * rate)[:, None] * self._slopes(values, states)[source, reaction]
            np.add.at(pushed, np.append(onward, source), np.vstack([moved, -moved]))
            change[others] = factors.solve(pushed[others])
            return (change / np.maximum(chance, 1e-300)[:, None] - change.sum(axis=0)) * (chance > 0)[:, None]

        return chance, differentiate, np.inf if rough else np.abs(factors.solve(matrix.diagonal(), "T")).max()

    def _slopes(self, values: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The derivatives (states, reactions, parameters) of the log propensities."""
        parameters = self.parameters
        given = dict(zip(parameters.names, parameters.outward(values), strict=True))
        given |= dict(zip(parameters.declared.covariates, self.covariates, strict=True))
        given[parameters.declared.time or ""] = np.float64(self.time)
        given |= dict(zip(self.kinetics.species, states.T, strict=True))
        by_state = np.zeros((len(states), len(parameters.laws), len(values)))
        with np.errstate(all="ignore"):
            for j, (law, reaction) in enumerate(zip(parameters.laws, parameters.reactions, strict=True)):
                for name in reaction.parameters:
                    by_state[:, j, parameters.names.index(name)] = evaluate(log_derivative(law, name), given)
            return np.nan_to_num(by_state * parameters.slope(values), posinf=0.0, neginf=0.0)


@lru_cache(maxsize=8)
def _remembered(stationary: Stationary, values: bytes, depth: float) -> Law:
    """Every path that starts in one law asks for it."""
    return stationary.solve(np.frombuffer(values).copy(), depth=depth)
