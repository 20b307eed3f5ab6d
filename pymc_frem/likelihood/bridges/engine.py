"""The forward-reverse likelihood of the transitions, sharpened on demand within a budget of work.

Each transition's probability is estimated from forward and reverse half paths that meet (the paper's section 2.3).
None is ever dropped, as that would bias the fit. One that has no bridge gets ever larger pilots, is tested for being
impossible, and in the end leaves the whole likelihood unknown.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_frem._workers import IN_PLACE, Seed, Workers
from pymc_frem.data.feasibility.refusals import refuse_if_impossible, why_impossible
from pymc_frem.data.pieces.transitions import Transitions
from pymc_frem.likelihood.bridges.banks import largest_block, run_pass
from pymc_frem.likelihood.bridges.counted import MANY_SPECIES, suits
from pymc_frem.likelihood.bridges.pilot import TRIALS, try_styles
from pymc_frem.likelihood.bridges.proposals import Endpoints, Plan, Routes, Style, find_routes, make_plan
from pymc_frem.likelihood.budget import Budget
from pymc_frem.likelihood.engine import Order
from pymc_frem.likelihood.evaluation import ByInterval, Contributions, Evaluation
from pymc_frem.likelihood.monte_carlo import CAP_RAISE, MOST_CUT_OFF, MOST_HEADROOM, MonteCarlo
from pymc_frem.network.laws.coefficients import Coefficients

_FIRST_PILOT = 96.0  # paths for each style; most transitions need no more, and the others get larger pilots
_PILOT_SIZE = 8.0  # the effective size from which a pilot's verdict counts
_COUNTED_SHARE = 0.005  # of counted bridges that are effective, with which half paths of many species cannot compete
_FIRST_SIZE = 40.0  # the effective size that the first evaluation aims at; enough for a rough step
_REPAIRS = 8  # reruns of a transition whose proposal failed; enough to raise its cap as far as it goes
_PROOFS = 20  # searches for a proof that a transition is impossible
_FIRST_PATHS = 64.0  # for each transition, until a pilot shows that it needs more
_LEAST_BLOCK = 2.0**14  # paths in one join; few enough to stay in the cache
_BLOCK_SIZE = 4000.0  # the effective size that a join should reach, if that takes more paths
_TRIED_FIRINGS = 3.0  # in all the data, at which a rarer reaction is proposed
_TRIED_LEVELS = np.geomspace(1e-3, 0.2, 40)  # the same in each interval, as they may be chosen for many species
_TRIED_SPREAD = 0.15  # and the variance that this may add to the log weights
_STALE_PROPOSAL = 0.05  # the variance in the log weights that keeping old proposals may add
_STALE_INNER = 0.01  # and the relative change in an inner coefficient that they may lag behind
_LEAST_TOP_UP = 32.0  # paths; fewer would hardly meet each other
_MOVE_PARTS = 20  # moving the information takes one such part of the paths
_MOVE_SIZE = 100.0  # but enough for this effective size
_MOVE_NOISE = 7.5  # for a normal score, the variance of its sampled third moment over that of its second
_DOUBTFUL_SIZE = 30  # an effective size below which the user is warned
_FAILED_SIZE = 3.0  # and one below which the proposal is chosen again
_PILOT_PARTS = 8  # a new pilot takes one such part of a transition's paths
_LARGEST_PILOT = 2.0**15  # paths for each style; more would not change the choice
_PILOT_LEVELS = 8  # of pilots, each four times the last, in the search for a first bridge


class _Exposure(NamedTuple):
    """The firings that a unit of each rate predicted at some `logs`, and how the other parameters change them."""

    size: np.ndarray
    logs: np.ndarray
    offsets: np.ndarray  # see `Evaluation.offsets`

    def at(self, values: np.ndarray) -> np.ndarray:
        change = (np.log(np.maximum(values, 1e-300)) - self.logs) @ self.offsets.T
        return self.size * np.exp(np.clip(change, -300.0, 300.0))


@dataclass(frozen=True)
class _Moved(Evaluation):
    """An evaluation whose information was carried over from a nearby point."""

    added: np.ndarray  # (u,) the variance that this added to each piece's, as a multiple of that

    def curvature_loads(self, directions: np.ndarray) -> np.ndarray:
        return super().curvature_loads(directions) * (1.0 + self.added[:, None])


class ForwardReverse(MonteCarlo):
    """The engine for transitions. It learns a style of proposal and a number of paths for each."""

    def __init__(
        self,
        transitions: Transitions,
        seed: Seed,
        budget: Budget,
        workers: Workers = IN_PLACE,
        meeting: float | None = None,
    ) -> None:
        self.transitions = transitions
        self.kinetics = transitions.kinetics
        slices = transitions.schedule.length.shape[1]
        self._many_species = meeting is None and suits(self.kinetics, slices, MANY_SPECIES)
        super().__init__(transitions.count, seed, budget, workers, meeting)

    def _forget(self) -> None:
        size = len(self.count)
        self.style = Style.uniform(size, True, False, self.meeting or 0.5, self._many_species)
        self.paths = np.full(size, _FIRST_PATHS)
        self._pilot = np.zeros(size)
        self._efficiency = np.ones(size)
        self._exposure: _Exposure | None = None
        self._tested = np.zeros(size, bool)
        self.impossible = np.zeros(size, bool)  # because a rate is 0
        self._short_of_room = np.zeros(size, bool)  # the last pilot met the cap, which could not be raised
        self._aimed: tuple[Endpoints, Routes, Plan] | None = None

    @property
    def plan(self) -> Plan:
        assert self._aimed is not None
        return self._aimed[2]

    @property
    def cost(self) -> np.ndarray:
        """The work of one path in each direction, for each transition."""
        return self.plan.events + self.plan.overhead

    @property
    def _blocks(self) -> np.ndarray:
        """The paths in one join. Where partners are scarce, a larger join finds more than in proportion."""
        return np.maximum(_LEAST_BLOCK, _BLOCK_SIZE / self._efficiency)

    def aim(self, values: np.ndarray) -> None:
        """Make proposals for the parameters' `values`, (parameters,) or (u, parameters), unless the last will do."""
        # A reaction that hardly ever fires must still be tried, or nothing would be learnt about its rate.
        exposure = np.full(values.shape, np.inf) if self._exposure is None else self._exposure.at(values)
        with np.errstate(divide="ignore"):
            tried = (exposure > 0) & (values > 0) & self.transitions.parameters.is_rate
            least = np.where(tried, self._tried_firings(values, exposure) / exposure, 0.0)
        coefficients = self.transitions.coefficients(np.maximum(values, np.minimum(least, 1e4 * values)), 0)
        if self._aimed is not None and not self._stale(coefficients):
            return
        endpoints = Endpoints(self.transitions.ends, coefficients)
        routes = find_routes(self.kinetics, endpoints, ~self.style.counted)
        plan = make_plan(self.kinetics, endpoints, routes, self.style)
        self._refuse_too_fast(plan.events)
        self._aimed = endpoints, routes, plan
        if not self._pilot.any():
            self._secure(np.arange(len(endpoints)))

    def _tried_firings(self, values: np.ndarray, exposure: np.ndarray) -> float:
        """The firings, in all the data, at which a rarer reaction is proposed.

        Among many species a rare reaction hides behind the others, and its estimate is the noisiest. So it is tried as
        often as the weights can bear.
        """
        count = self.count.sum()
        least = min(_TRIED_FIRINGS, 0.1 * count)
        if not self._many_species or values.ndim > 1 or not np.isfinite(exposure).all():
            return least
        levels = count * _TRIED_LEVELS[:, None]
        spread = (np.maximum(levels - values * exposure, 0.0) ** 2 / levels).sum(axis=1) / count
        return float(levels[spread < _TRIED_SPREAD].max(initial=least))

    def _stale(self, now: Coefficients) -> bool:
        """Tell whether the proposals were made for coefficients too far from these."""
        assert self._aimed is not None
        endpoints, routes, _ = self._aimed
        before = endpoints.coefficients
        exposure = routes.exposure.sum(axis=1)[:, None]
        old, new = (coefficients.value[..., : coefficients.reactions] for coefficients in (before, now))
        change = np.log((new + 1e-300) / (old + 1e-300))
        spread = ((exposure * old + 1.0) * change**2 * now.share[..., None]).sum(axis=(1, 2))
        return not (spread.max() < _STALE_PROPOSAL and np.allclose(now.inner, before.inner, _STALE_INNER, 0.0))

    def evaluate(self, values: np.ndarray, order: Order = Order.INFORMATION) -> Evaluation:
        """Make a fresh estimate at `values`, from the paths now allotted."""
        self.aim(values)
        rows = np.arange(len(self.count))
        self._retune()
        return self._settle(values, self._run(values, rows, self.paths))

    def top_up(self, evaluation: Evaluation) -> Evaluation:
        """Pool `evaluation`, which must be the latest, with the paths allotted since."""
        contributions = evaluation.contributions
        changed = self._retune()
        extra = self.paths - np.where(changed, 0.0, contributions.paths)
        rows = np.flatnonzero(extra >= 1)
        if rows.size:
            kept = np.flatnonzero(~changed)
            more = self._run(evaluation.values, rows, np.maximum(extra[rows], _LEAST_TOP_UP))
            contributions = Contributions.stack([contributions.take(kept), more]).pooled(np.concatenate([kept, rows]))
        return self._settle(evaluation.values, contributions)

    def move_information(self, evaluation: Evaluation, values: np.ndarray) -> Evaluation:
        """The same few paths, weighed at both points, give the change with less noise than either end has.

        That noise grows with the spread of the weights, and is added to the result's own.
        """
        if not self.transitions.parameters.reweighable:
            return evaluation
        contributions = evaluation.contributions
        seed = self._next_seed()
        paths = np.minimum(
            contributions.paths, np.maximum(contributions.paths / _MOVE_PARTS, _MOVE_SIZE / self._efficiency)
        )
        old, new = (
            run_pass(
                self.kinetics,
                self.plan,
                self.transitions.coefficients(point, 2),
                paths,
                seed,
                self.workers,
                block=self._blocks,
            )
            for point in (evaluation.values, values)
        )
        self._charge(Contributions.stack([old, new]))
        moved = {
            name: getattr(contributions, name) + getattr(new, name) - getattr(old, name)
            for name in ("complete", "coupling", "covariance")
        }
        step = np.log(values / evaluation.values)
        added = _MOVE_NOISE * np.abs(contributions.covariance @ step @ step) * contributions.paths / paths
        return _Moved(values, replace(contributions, **moved), self.count, evaluation.parameters, added)

    def trouble(self, evaluation: Evaluation) -> str | None:
        """Say why the estimate cannot be trusted, if some transition's bridges are at fault."""
        contributions = evaluation.contributions
        faults = (
            (
                ~contributions.found,
                "No bridge was found within the budget",
                "It may still be possible, but very unlikely",
            ),
            (
                (contributions.cut_off > MOST_CUT_OFF) | self._short_of_room,
                "Paths were cut off by the cap on events",
                "Its probability may be too low by any amount",
            ),
            (
                contributions.effective_size < _DOUBTFUL_SIZE,
                "Only a few bridges carry all the weight",
                "Its error is unreliable",
            ),
        )
        for rows, fault, meaning in faults:
            if (faulty := np.flatnonzero(rows & ~self.impossible)).size:
                others = f" and {faulty.size - 1} more" if faulty.size > 1 else ""
                return (
                    f"{fault} for the interval {self.transitions.describe(faulty[0])}{others}. {meaning}. Check those "
                    "rows and the rates, raise `max_events`, or use the exact likelihood."
                )
        return None

    def intervals(self, evaluation: Evaluation) -> ByInterval:
        piece = self.transitions.of_interval
        pieces = evaluation.contributions
        engine = np.full(len(piece), "bridges")
        columns = pieces.logp, pieces.variance, pieces.paths, pieces.effective_size, pieces.cut_off, pieces.firings
        return ByInterval(self.transitions.rows, piece, engine, *(column[piece] for column in columns))

    def _evaluation(self, values: np.ndarray, contributions: Contributions) -> Evaluation:
        """Wrap up the `contributions`, and note what they show for the next proposals."""
        parameters = self.transitions.parameters
        evaluation = Evaluation(values, contributions, self.count, parameters, impossible=bool(self.impossible.any()))
        self._efficiency = np.where(
            contributions.found, contributions.effective_size / contributions.paths, self._efficiency
        )
        if values.ndim == 1 and values.all():
            self._exposure = _Exposure(evaluation.complete / values, np.log(values), evaluation.offsets)
        return evaluation

    def _run(self, values: np.ndarray, rows: np.ndarray, paths: np.ndarray) -> Contributions:
        plan = self.plan.take(rows)
        coefficients = self.transitions.coefficients(values, 2).take(rows)
        contributions = run_pass(
            self.kinetics, plan, coefficients, paths, self._next_seed(), self.workers, block=self._blocks[rows]
        )
        self._charge(contributions)
        return contributions

    def _settle(self, values: np.ndarray, contributions: Contributions) -> Evaluation:
        """Rerun the transitions whose proposals failed, and return the evaluation."""
        for _ in range(_REPAIRS):
            if not (rows := self._mend(contributions)).size:
                break
            contributions = contributions.put(rows, self._run(values, rows, self.paths[rows]))
        return self._evaluation(values, contributions)

    def _mend(self, contributions: Contributions) -> np.ndarray:
        """Improve the proposals that failed, and return the transitions that are worth another run."""
        capped = self._raise_caps(np.flatnonzero(contributions.cut_off > MOST_CUT_OFF), contributions.work)
        poor = np.flatnonzero((contributions.effective_size < _FAILED_SIZE) & ~self.impossible)
        return np.union1d(capped, self._secure(poor)) if self.remaining > 0 else capped[:0]

    def _raise_caps(self, rows: np.ndarray, work: np.ndarray) -> np.ndarray:
        """Raise the caps of those `rows` that may be raised, if the budget has room for their `work` (u,) to grow."""
        rows = rows[self.style.headroom[rows] < MOST_HEADROOM]
        if not rows.size or CAP_RAISE * work[rows].sum() > self.remaining:
            return rows[:0]
        style = self.style.take(rows)
        self._restyle(rows, replace(style, headroom=CAP_RAISE * style.headroom))
        return rows

    def _restyle(self, rows: np.ndarray, style: Style) -> None:
        """Give these `rows` a new style, and the plan that follows from it."""
        assert self._aimed is not None
        endpoints, routes, plan = self._aimed
        self.style = self.style.put(rows, style)
        changed = make_plan(self.kinetics, endpoints.take(rows), routes.take(rows), style)
        self._aimed = endpoints, routes, plan.put(rows, changed)

    def _tune(self, rows: np.ndarray, paths: np.ndarray) -> np.ndarray:
        """Choose styles from pilots of `paths`, and return the effective sizes that they gave.

        The pilots include the network's own paths over the whole interval, so they show what the cap would cut off.
        """
        assert self._aimed is not None
        endpoints, routes, plan = self._aimed
        size = np.zeros(len(self.count))
        work = np.zeros(len(self.count))
        self._pilot[rows] = paths
        if (
            self._many_species and (counted := rows[self.style.counted[rows]]).size
        ):  # the other styles are costly to try
            bare = endpoints.coefficients.bare().take(counted)
            sizes = self._pilot[counted]
            runs = run_pass(
                self.kinetics, plan.take(counted), bare, sizes, self._next_seed(), self.workers, curvature=False
            )
            self._charge(runs)
            size[counted] = runs.effective_size * (
                runs.effective_size >= np.maximum(_COUNTED_SHARE * sizes, _FAILED_SIZE)
            )
        left = rows[size[rows] == 0]
        if self.style.counted[left].any():
            routes = find_routes(self.kinetics, endpoints, ~self.style.counted | np.isin(np.arange(len(size)), left))
            self._aimed = endpoints, routes, plan
        for _ in range((_REPAIRS + 1) * bool(left.size)):
            trial = self.style.headroom[left], self.meeting, self._pilot[left], self._next_seed(), self.workers
            style, best, runs = try_styles(self.kinetics, endpoints.take(left), routes.take(left), *trial)
            self._charge(runs)
            self._restyle(left, style)
            size[left] = best.effective_size
            work[left] = runs.work.reshape(-1, len(left)).sum(axis=0)
            capped = (runs.cut_off.reshape(-1, len(left)) > MOST_CUT_OFF).any(axis=0) & best.found
            self._short_of_room[left] = capped
            if not (left := self._raise_caps(left[capped], work)).size:
                break
        self._efficiency[rows] = np.maximum(size[rows], 1.0) / paths
        return size[rows]

    def _retune(self) -> np.ndarray:
        """Choose again where far more is at stake than at the last pilot. Returns where the style has changed."""
        before = self.style
        paths = np.minimum(self.paths / (_PILOT_PARTS * TRIALS), _LARGEST_PILOT).round()
        if (rows := np.flatnonzero(paths > 4 * self._pilot)).size:
            self._tune(rows, paths[rows])
        return np.any([old != self.style.arrays()[name] for name, old in before.arrays().items()], axis=0)

    def _secure(self, rows: np.ndarray) -> np.ndarray:
        """Run ever larger pilots until each transition has bridges. Returns those for which any were found."""
        paths = np.maximum(self._pilot[rows], _FIRST_PILOT)
        bridged = [rows[:0]]
        limit = self.budget.work + self.remaining / 3
        for level in range(_PILOT_LEVELS):
            if not rows.size:
                break
            size = self._tune(rows, paths)
            enough = np.minimum(_FIRST_SIZE / self._efficiency[rows], 8 * paths)
            self.paths[rows] = np.where(size > 0, np.ceil(np.maximum(self.paths[rows], enough)), self.paths[rows])
            bridged.append(rows[size > 0])
            if level:
                for u in rows[(size == 0) & ~self._tested[rows]][: max(0, _PROOFS - self._tested.sum())]:
                    self._look_for_proof(u)
                lost = np.isin(np.arange(len(self.count)), rows[size == 0])
                self.style = replace(self.style, headroom=self.style.headroom * (1.0 + lost))
            again = (
                (size < _PILOT_SIZE) & ~self.impossible[rows] & (paths < largest_block(self.kinetics, self.plan)[rows])
            )
            rows = rows[again]
            paths = 4 * paths[again]
            if level and self.budget.work + TRIALS * paths @ self.cost[rows] > limit:
                break
        return np.unique(np.concatenate(bridged))

    def _look_for_proof(self, u: int) -> None:
        """Look for a proof that transition `u` is impossible: at any rates, which raises, or because one is 0."""
        assert self._aimed is not None
        self._tested[u] = True
        refuse_if_impossible(self.transitions, u)
        active = self._aimed[0].rates[u] > 0
        if not active.all():
            ends = self.transitions.start[u], self.transitions.end[u]
            self.impossible[u] = why_impossible(self.kinetics, *ends, active) is not None
