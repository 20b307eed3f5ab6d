"""A network's kinetics: its jumps and rate laws, compiled to the arrays that the kernels run on.

A propensity is a rate times a factor g of the state. Each g is split into a number, mass-action terms and a rest, and
only the rest needs a program for the stack machine in `kernels.laws`. The laws are also compiled for the process that
runs backward in time (the paper's "Derivation of the Reverse Process").
"""

import copy
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import InvalidLaw, ModelError
from pymc_frem.kernels import laws as ops
from pymc_frem.kernels.laws import STACK_ROWS, Laws
from pymc_frem.network.expression import COMPARISONS, Call, Expression, call, fold, names, parts, product, substitute
from pymc_frem.network.laws.coefficients import Coefficients
from pymc_frem.network.laws.derivatives import derivative, log_derivative, times
from pymc_frem.network.laws.separation import inner_name
from pymc_frem.network.reactions import Reaction

OPERATIONS = {
    "negate": ops.NEGATE, "abs": ops.ABS, "exp": ops.EXP, "log": ops.LOG, "sqrt": ops.SQRT, "+": ops.ADD,
    "-": ops.SUBTRACT, "*": ops.MULTIPLY, "/": ops.DIVIDE, "min": ops.MIN, "max": ops.MAX, "<": ops.LESS,
    "<=": ops.AT_MOST, ">": ops.LESS, ">=": ops.AT_MOST, "==": ops.EQUAL, "!=": ops.UNEQUAL, "^": ops.POWER,
    "sin": ops.SIN, "cos": ops.COS, "floor": ops.FLOOR, "times": ops.TIMES,
}  # fmt: skip
_DIFFERENCE_STEP = 1e-6  # relative, in an inner coefficient, for the slopes that approximations use
_Row = tuple[int, int, float]
Reports = Mapping[int, np.ndarray]  # for each column of changes, the sorted times from which it counts afresh


@dataclass
class _Law:
    """A rate law's factor g, taken apart into a number, terms `species - offset`, and whatever is left."""

    scale: float = 1.0
    terms: list[tuple[str, int]] = field(default_factory=list)
    rest: Expression = 1.0
    unknown: list[str] = field(default_factory=list)  # the inner coefficients that parameters enter

    def tallies(self) -> list[Expression]:
        """The derivatives of log g that paths add up, in the order of `Channels`."""
        first = [log_derivative(self.rest, name) for name in self.unknown]
        pairs = [(k, m) for k in range(len(first)) for m in range(k + 1)]
        products = [times(first[k], first[m]) for k, m in pairs]
        return first + products + [derivative(first[k], self.unknown[m]) for k, m in pairs]

    def absorb(self, part: Expression, needs: Mapping[str, int]) -> None:
        """Multiply `part` in. `needs` gives the number of each reactant that the reaction takes."""
        match part:
            case float() if part >= 0:
                self.scale *= part
            case str() if part[0] != "#":
                self.terms.append((part, 0))
            case Call("*", (left, right)):
                self.absorb(left, needs)
                self.absorb(right, needs)
            case Call("/", (left, float() as right)) if right > 0:
                self.absorb(left, needs)
                self.scale /= right
            case Call("/", (left, right)):
                self.absorb(left, needs)
                self.rest = call("/", self.rest, right)
            # Only where the reactants keep the term from going negative, which must stay an error.
            case Call("-", (str() as name, float() as offset)) if (
                name[0] != "#" and offset.is_integer() and 0 <= offset <= needs.get(name, 0)
            ):
                self.terms.append((name, int(offset)))
            case _:
                self.rest = product(self.rest, part)


def _program(
    expression: Expression, index: Mapping[str, int], shift: np.ndarray, kept: Mapping[Expression, int] | None = None
) -> list[_Row]:
    """Compile to postfix rows for the stack machine, with `shift` taken off the counts.

    Parts that are `kept` are read from their rows of the stack.
    """
    if isinstance(expression, str):
        if expression[0] == "#":
            return [(ops.INNER, int(expression[1:]), 0.0)]
        return [(ops.COUNT, index[expression], shift[index[expression]])]
    if not isinstance(expression, Call):
        return [(ops.NUMBER, 0, expression)]
    if kept and expression in kept:
        return [(ops.RECALL, kept[expression], 0.0)]
    arguments = expression.arguments[:: -1 if expression.function in (">", ">=") else 1]
    rows = [row for argument in arguments for row in _program(argument, index, shift, kept)]
    return [*rows, (OPERATIONS[expression.function], 0, 0.0)]


def _shared_program(expressions: Sequence[Expression], index: Mapping[str, int], shift: np.ndarray) -> list[_Row]:
    """Compile a program that leaves the `expressions` on top of the stack, above the parts that they share."""
    distinct = list(dict.fromkeys(part for expression in expressions for part in parts(expression)))
    uses = Counter([*expressions, *(argument for part in distinct for argument in part.arguments)])
    kept: dict[Expression, int] = {}
    rows: list[_Row] = []
    for part in (part for part in distinct if uses[part] > 1):
        rows += _program(part, index, shift, kept)
        kept[part] = len(kept)
    if len(kept) + len(expressions) + max((part.depth for part in distinct), default=0) + 2 > STACK_ROWS:
        raise ModelError("A rate law has too many unknowns inside it. Make some of them constants.")
    return rows + [row for expression in expressions for row in _program(expression, index, shift, kept)]


class Measure(NamedTuple):
    """A column of the data as one more species. See `data.measures`."""

    name: str
    total: dict[str, float]  # the weights of the counts, to which it is set back after each row
    jumps: np.ndarray  # (reactions,)
    counts_changes: bool
    signed: bool  # it may be negative


class Kinetics:
    """The compiled reactions on `species`. A species left out must be one that no propensity depends on.

    `reverse` is the paper's reverse process: reaction j is undone at y with the factor g_j(y - nu_j).
    It runs away from a stable state as fast as the network returns to it. `balanced` multiplies that factor by
    y! / (y - nu_j)! for the species marked in `factorial`, which is the true reversal if they are Poisson, and stable.
    """

    def __init__(
        self,
        reactions: Sequence[Reaction],
        species: Sequence[str],
        constants: Mapping[str, float],
        measures: Sequence[Measure] = (),
    ) -> None:
        self.counted, self.measures = len(species), tuple(measures)  # the true species come first
        self.species = species = (*species, *(measure.name for measure in measures))
        self._reactions, self._constants = tuple(reactions), dict(constants)
        self.lines = tuple(reaction.line for reaction in reactions)
        self._index = {name: s for s, name in enumerate(species)}
        self.reactants, self.products = (
            np.array([[side.get(name, 0) for name in species] for side in map(dict, sides)], dtype=np.int64)
            for sides in ([r.reactants for r in reactions], [r.products for r in reactions])
        )
        self.jumps = self.products - self.reactants
        # `restart` gives the state from which a step sets out, as a matrix on that in which the last one ended.
        self.restart, self.floor = np.eye(len(species)), np.zeros(len(species))
        for s, measure in enumerate(measures, self.counted):
            self.restart[s] = [measure.total.get(name, 0.0) for name in species]
            self.jumps = self.jumps * (1.0 if (measure.jumps % 1).any() or (self.restart[s] % 1).any() else 1)
            self.jumps[:, s], self.floor[s] = measure.jumps, -np.inf if measure.signed else 0.0
        self.counters = np.array([False] * self.counted + [measure.counts_changes for measure in measures], bool)
        self._laws = [_Law() for _ in reactions]
        self._inner = 0
        self._operations = OPERATIONS
        self._propensities = [
            (0.0 if r.change else fold(r.propensity, constants), dict(r.reactants)) for r in reactions
        ]
        for law, reaction in zip(self._laws, reactions, strict=True):
            # Each reaction numbers its inner coefficients from 0, and the kernels number them all through.
            numbering = {inner_name(k): inner_name(self._inner + k) for k in range(len(reaction.inner))}
            law.absorb(fold(substitute(reaction.factor, numbering), constants), dict(reaction.reactants))
            law.unknown = [inner_name(self._inner + k) for k in reaction.unknown_inner]
            self._inner += len(numbering)
            if not math.isfinite(law.scale):
                raise ModelError(f"The propensity of {reaction.line!r} is not finite.")
        self.factorial = np.array([s < self.counted and self._lost_by_mass_action(s) for s in range(len(species))])
        self.forward = self._assemble(reverse=False)
        self.reverse = self._assemble(reverse=True)
        self.balanced = self._assemble(reverse=True, balanced=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Laws that an earlier release compiled have other numbers for their operations, and so are compiled anew."""
        self.__dict__.update(state)
        if state.get("_operations") != OPERATIONS:
            Kinetics.__init__(self, self._reactions, self.species[: self.counted], self._constants, self.measures)

    def whole(self, others: Sequence[str]) -> "Kinetics":
        """The same reactions with each whole propensity as its factor, and the `others` as inner coefficients.

        Changes at known times are off.
        """
        whole, numbered = copy.copy(self), {name: inner_name(k) for k, name in enumerate(others)}
        whole._laws, whole._inner = [_Law() for _ in self.lines], len(others)
        for law, (propensity, needs) in zip(whole._laws, self._propensities, strict=True):
            law.absorb(substitute(propensity, numbered), needs)
        whole.forward = whole._assemble(reverse=False)
        return whole

    def _lost_by_mass_action(self, s: int) -> bool:
        """Tell whether every reaction that takes away n of species s has the factor x (x - 1) ... (x - n + 1)."""
        return all(
            abs(jump) <= _limits.REACTANT_ORDER and all((self.species[s], n) in law.terms for n in range(-int(jump)))
            for law, jump in zip(self._laws, self.jumps[:, s].tolist(), strict=True)
            if jump
        )

    def _assemble(self, *, reverse: bool, balanced: bool = False) -> Laws:
        """Lay out each reaction's rows for the kernels: its terms and gates, its program, and its jump."""
        rows: list[_Row] = []
        first, channel = [], len(self._laws)
        for j, law in enumerate(self._laws):
            shift = self.jumps[j] * reverse
            marks = [len(rows)]
            terms = [(self._index[name], offset + shift[self._index[name]]) for name, offset in law.terms]
            for s in np.flatnonzero(shift * self.factorial * balanced):
                terms += [(int(s), offset) for offset in range(int(shift[s]))]
                for offset in range(int(shift[s]), 0):
                    terms.remove((int(s), offset))
            needs = (self.products if reverse else self.reactants)[j]
            rows += [(ops.TERM, s, offset) for s, offset in terms]
            rows += [(ops.GATE, int(s), needs[s] - 1) for s in np.flatnonzero(needs) if (s, needs[s] - 1) not in terms]
            marks.append(len(rows))
            rows += [] if law.rest == 1.0 else _program(law.rest, self._index, shift)
            marks.append(len(rows))
            jump = -self.jumps[j] if reverse else self.jumps[j]
            rows += [(0, int(s), jump[s]) for s in np.flatnonzero(jump)]
            marks.append(len(rows))
            tallies = [] if reverse else law.tallies()
            rows += _shared_program(tallies, self._index, shift)
            reads_inner = any(name[0] == "#" for name in names(law.rest))
            first.append([*marks, len(rows), reads_inner, channel, len(tallies)])
            channel += len(tallies)
        code = np.array([row[:2] for row in rows], dtype=np.int64).reshape(-1, 2)
        value = np.array([row[2] for row in rows], dtype=float)
        scale = np.array([law.scale for law in self._laws])
        return Laws(np.array(first, dtype=np.int64), code, value, scale, np.full(self._inner, np.nan))

    @property
    def lasting(self) -> np.ndarray:
        """The mask of the reactions that run while time passes, and so are no changes at known times."""
        return np.array([reaction.change is None for reaction in self._reactions])

    @property
    def one_way(self) -> np.ndarray:
        """Each species has 1 here if reactions only raise it, -1 if they only lower it, and otherwise 0."""
        return np.asarray((self.jumps > 0).any(axis=0), float) - (self.jumps < 0).any(axis=0)

    def inputs(self, j: int) -> set[int]:
        """Return the species on which reaction j's propensity depends."""
        law = self._laws[j]
        read = {name for name, _ in law.terms} | {name for name in names(law.rest) if name[0] != "#"}
        return {self._index[name] for name in read} | set(np.flatnonzero(self.reactants[j]).tolist())

    @property
    def channels(self) -> int:
        """The number of reactions and tallies."""
        return int(self.forward.first[-1, ops.FIRST_TALLY :].sum())

    @property
    def shifting(self) -> bool:
        """Tell whether the parameters may change which states a reaction can fire in, as in max(0, K - X)."""
        corners = (*COMPARISONS, "min", "max")
        return any(
            part.function in corners and set(names(part)) & set(law.unknown)
            for law in self._laws
            for part in parts(law.rest)
        )

    def factors(self, states: np.ndarray, inner: np.ndarray | None = None, *, reverse: bool = False) -> np.ndarray:
        """Return the factors g (n, reactions) at whole-numbered states (n, species), whether or not they are valid.

        `inner` is (K,) or (n, K). Without it, a law that needs it is 1 wherever it may be positive.
        """
        g, laws = np.empty((len(states), len(self.lines))), self.reverse if reverse else self.forward
        given = np.array(np.atleast_2d(laws.inner if inner is None else inner), order="C")
        ops.factors(laws, given, np.array(states, float, order="C"), np.empty(STACK_ROWS), g)
        return np.where(np.isnan(g) & (laws.first[:, ops.READS_INNER] > 0), 1.0, g) if inner is None else g

    def smooth_factors(self, states: np.ndarray, inner: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return g (..., reactions) and its gradient (..., reactions, species) at real states (..., species).

        `inner` must broadcast to (..., K).
        """
        flat = np.array(states, float, order="C").reshape(-1, len(self.species))
        given = np.broadcast_to(self.forward.inner if inner is None else inner, (*states.shape[:-1], self._inner))
        given = np.array(given.reshape(len(flat), self._inner), order="C")
        g, slope = np.empty((len(flat), len(self.lines))), np.empty((len(flat), *self.jumps.shape))
        ops.smooth_factors(self.forward, given, flat, np.empty(STACK_ROWS), g, slope)
        return g.reshape(*states.shape[:-1], len(self.lines)), slope.reshape(*states.shape[:-1], *self.jumps.shape)

    def rough_firings(self, coefficients: Coefficients, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The firings (u, n, reactions) of intervals that stayed in each of some real `states` (u, n, species).

        They come with the derivatives (u, n, reactions, parameters) of their logs, if the coefficients have any.
        """
        reactions, inner, jacobian = len(self.lines), coefficients.inner[:, :, None], coefficients.jacobian
        if self._inner:
            states = np.broadcast_to(states[:, None], (*inner.shape[:2], *states.shape[1:]))
        g = self.smooth_factors(states, inner)[0] if self._inner else self.smooth_factors(states)[0][:, None]
        exposed = (coefficients.value[..., :reactions] * coefficients.length[..., None])[:, :, None]
        firings = (exposed * g).sum(axis=1)
        if coefficients.simple or not jacobian.size:
            return firings, np.broadcast_to(jacobian[:, :1, :reactions], (*firings.shape, jacobian.shape[-1]))
        change = np.einsum("usnj,usjp->unjp", exposed * g, jacobian[:, :, :reactions])
        for j, k in ((j, int(name[1:])) for j, law in enumerate(self._laws) for name in law.unknown):
            step = _DIFFERENCE_STEP * np.where(inner[..., k] != 0, np.abs(inner[..., k]), 1e-3)
            beside = self.smooth_factors(states, inner + step[..., None] * np.eye(self._inner)[k])[0]
            slope = exposed[..., j] * (beside - g)[..., j] / step
            change[:, :, j] += np.einsum("usn,usp->unp", slope, jacobian[:, :, reactions + k])
        return firings, change / np.where(firings > 0, firings, np.inf)[..., None]

    def check(self, states: np.ndarray, inner: np.ndarray) -> None:
        """Refuse observed `states` (u, species) in which a law is invalid with their `inner` coefficients (u, S, K)."""
        if inner.size:
            g = self.factors(states.repeat(inner.shape[1], axis=0), inner.reshape(-1, inner.shape[2]))
            if (bad := np.flatnonzero(~((g >= 0) & (g < np.inf)).all(axis=1)) // inner.shape[1]).size:
                self.refuse_state(states[bad[0]], "which was observed", inner[bad[0]])

    def without_measures(self) -> "Kinetics":
        return Kinetics(self._reactions, self.species[: self.counted], self._constants) if self.measures else self

    def restarted(self, states: np.ndarray) -> np.ndarray:
        """The states (..., species) with each measure set back to its total."""
        return states @ self.restart.T if self.measures else states

    def remeasured(self, counts: np.ndarray, times: np.ndarray, reports: Reports | None = None) -> np.ndarray:
        """Make the changes in simulated `counts` (..., times, species) count from the last earlier report.

        The `reports` are some of the `times`, by default all.
        """
        if not self.counters.any():
            return counts
        remeasured = counts.astype(float)
        for s in np.flatnonzero(self.counters).tolist():
            own = times if reports is None else reports[s]
            earlier = own[np.maximum(np.searchsorted(own, times) - 1, 0)]
            before = counts[..., np.searchsorted(times, earlier, "right") - 1, :]
            remeasured[..., s] += before @ self.restart[s] - before[..., s]
        return remeasured

    def describe(self, state: np.ndarray) -> str:
        return ", ".join(
            f"{name} = {count:.0f}" for name, count in zip(self.species[: self.counted], state, strict=False)
        )

    def refuse_state(
        self, state: np.ndarray, place: str = "which the network can reach", inner: np.ndarray | None = None
    ) -> NoReturn:
        """Raise the error for a state at which some propensity is not valid, in one of the slices `inner` (S, K)."""
        g = self.factors(np.tile(state, (1 if inner is None else len(inner), 1)), inner)
        k, j = divmod(int(np.argmax(np.where(g >= 0, g, np.inf))), g.shape[1])
        fault = "negative" if g[k, j] < 0 else "not finite"
        hint = " If it should stop at zero, write max(0, ...) around that part." if g[k, j] < 0 else ""
        raise InvalidLaw(f"The propensity of {self.lines[j]!r} is {fault} at {self.describe(state)}, {place}.{hint}")
