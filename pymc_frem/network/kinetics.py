"""A network's kinetics: its jumps and rate laws, compiled to the arrays that the kernels run on.

A propensity is a rate times a factor g of the state. Each g is split into a number, mass-action terms and a rest, and
only the rest needs a program for the stack machine in `kernels.laws`. The laws are also compiled for the process that
runs backward in time (the paper's "Derivation of the Reverse Process").
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np

from pymc_frem import _limits
from pymc_frem._errors import ModelError
from pymc_frem.kernels import laws as ops
from pymc_frem.kernels.laws import STACK_ROWS, Laws
from pymc_frem.network.expression import Call, Expression, call, fold, names, product
from pymc_frem.network.reactions import Reaction

_OPERATIONS = {
    "negate": ops.NEGATE, "abs": ops.ABS, "exp": ops.EXP, "log": ops.LOG, "sqrt": ops.SQRT, "+": ops.ADD,
    "-": ops.SUBTRACT, "*": ops.MULTIPLY, "/": ops.DIVIDE, "min": ops.MIN, "max": ops.MAX, "<": ops.LESS,
    "<=": ops.AT_MOST, ">": ops.LESS, ">=": ops.AT_MOST, "==": ops.EQUAL, "!=": ops.UNEQUAL, "^": ops.POWER,
}  # fmt: skip
_Row = tuple[int, int, float]


@dataclass
class _Law:
    """A rate law's factor g, taken apart into a number, terms `species - offset`, and whatever is left."""

    scale: float = 1.0
    terms: list[tuple[str, int]] = field(default_factory=list)
    rest: Expression = 1.0

    def absorb(self, part: Expression, needs: Mapping[str, int]) -> None:
        """Multiply `part` in. `needs` gives the number of each reactant that the reaction takes."""
        match part:
            case float() if part >= 0:
                self.scale *= part
            case str():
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
            case Call("-", (str() as name, float() as offset)) if offset.is_integer() and 0 <= offset <= needs.get(
                name, 0
            ):
                self.terms.append((name, int(offset)))
            case _:
                self.rest = product(self.rest, part)


def _program(expression: Expression, index: Mapping[str, int], shift: np.ndarray) -> list[_Row]:
    """Compile the expression to postfix rows for the stack machine, with `shift` taken off the counts."""
    if isinstance(expression, str):
        return [(ops.COUNT, index[expression], shift[index[expression]])]
    if not isinstance(expression, Call):
        return [(ops.NUMBER, 0, expression)]
    arguments = expression.arguments[:: -1 if expression.function in (">", ">=") else 1]
    rows = [row for argument in arguments for row in _program(argument, index, shift)]
    return [*rows, (_OPERATIONS[expression.function], 0, 0.0)]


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
    ) -> None:
        self.species = tuple(species)
        self.lines = tuple(reaction.line for reaction in reactions)
        self._index = {name: s for s, name in enumerate(species)}
        self.reactants, self.products = (
            np.array([[side.get(name, 0) for name in species] for side in map(dict, sides)], dtype=np.int64)
            for sides in ([r.reactants for r in reactions], [r.products for r in reactions])
        )
        self.jumps = self.products - self.reactants
        self._laws = [_Law() for _ in reactions]
        for law, reaction in zip(self._laws, reactions, strict=True):
            law.absorb(fold(reaction.factor, constants), dict(reaction.reactants))
            if not math.isfinite(law.scale):
                raise ModelError(f"The propensity of {reaction.line!r} is not finite.")
        self.factorial = np.array([self._lost_by_mass_action(s) for s in range(len(species))])
        self.forward = self._assemble(reverse=False)
        self.reverse = self._assemble(reverse=True)
        self.balanced = self._assemble(reverse=True, balanced=True)

    def _lost_by_mass_action(self, s: int) -> bool:
        """Tell whether every reaction that takes away n of species s has the factor x (x - 1) ... (x - n + 1)."""
        return all(
            abs(jump) <= _limits.REACTANT_ORDER and all((self.species[s], n) in law.terms for n in range(-jump))
            for law, jump in zip(self._laws, self.jumps[:, s].tolist(), strict=True)
            if jump
        )

    def _assemble(self, *, reverse: bool, balanced: bool = False) -> Laws:
        """Lay out each reaction's rows for the kernels: its terms and gates, its program, and its jump."""
        rows: list[_Row] = []
        first = []
        for j, law in enumerate(self._laws):
            shift = self.jumps[j] * reverse
            marks = [len(rows)]
            terms = [(self._index[name], offset + shift[self._index[name]]) for name, offset in law.terms]
            for s in np.flatnonzero(shift * self.factorial * balanced):
                terms += [(int(s), offset) for offset in range(shift[s])]
                for offset in range(shift[s], 0):
                    terms.remove((int(s), offset))
            needs = (self.products if reverse else self.reactants)[j]
            rows += [(ops.TERM, s, offset) for s, offset in terms]
            rows += [(ops.GATE, int(s), needs[s] - 1) for s in np.flatnonzero(needs) if (s, needs[s] - 1) not in terms]
            marks.append(len(rows))
            rows += [] if law.rest == 1.0 else _program(law.rest, self._index, shift)
            marks.append(len(rows))
            jump = -self.jumps[j] if reverse else self.jumps[j]
            rows += [(0, int(s), jump[s]) for s in np.flatnonzero(jump)]
            first.append([*marks, len(rows)])
        code = np.array([row[:2] for row in rows], dtype=np.int64).reshape(-1, 2)
        value = np.array([row[2] for row in rows], dtype=float)
        return Laws(np.array(first, dtype=np.int64), code, value, np.array([law.scale for law in self._laws]))

    @property
    def one_way(self) -> np.ndarray:
        """Each species has 1 here if reactions only raise it, -1 if they only lower it, and otherwise 0."""
        return 1.0 * (self.jumps > 0).any(axis=0) - (self.jumps < 0).any(axis=0)

    def inputs(self, j: int) -> set[int]:
        """Return the species on which reaction j's propensity depends."""
        law = self._laws[j]
        read = {name for name, _ in law.terms} | set(names(law.rest))
        return {self._index[name] for name in read} | set(np.flatnonzero(self.reactants[j]).tolist())

    def factors(self, states: np.ndarray, *, reverse: bool = False) -> np.ndarray:
        """Return the factors g (n, reactions) at whole-numbered states (n, species), whether or not they are valid."""
        g = np.empty((len(states), len(self.lines)))
        laws = self.reverse if reverse else self.forward
        ops.factors(laws, np.array(states, float, order="C"), np.empty(STACK_ROWS), g)
        return g

    def smooth_factors(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return g (..., reactions) and its gradient (..., reactions, species) at real states (..., species)."""
        flat = np.array(states, float, order="C").reshape(-1, len(self.species))
        g, slope = np.empty((len(flat), len(self.lines))), np.empty((len(flat), *self.jumps.shape))
        ops.smooth_factors(self.forward, flat, np.empty(STACK_ROWS), g, slope)
        return g.reshape(*states.shape[:-1], len(self.lines)), slope.reshape(*states.shape[:-1], *self.jumps.shape)

    def describe(self, state: np.ndarray) -> str:
        return ", ".join(f"{name} = {count:.0f}" for name, count in zip(self.species, state, strict=True))

    def refuse_state(self, state: np.ndarray, place: str = "which the network can reach") -> NoReturn:
        """Raise the error for a state at which some propensity is not valid."""
        g = self.factors(state[None])[0]
        j = int(np.argmax(np.where(g >= 0, g, np.inf)))
        fault = "negative" if g[j] < 0 else "not finite"
        hint = " If it should stop at zero, write max(0, ...) around that part." if g[j] < 0 else ""
        raise ModelError(f"The propensity of {self.lines[j]!r} is {fault} at {self.describe(state)}, {place}.{hint}")
