"""How a row of the table arises from the true state: pomp's measurement model. Every engine asks here."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_frem._errors import InvalidLaw
from pymc_frem.data.noise import Noise
from pymc_frem.data.noise_programs import Program, as_numbers, program_of
from pymc_frem.kernels import noise as kernel
from pymc_frem.kernels.noise import ARGUMENTS, FISHER, RESIDUAL, SLOPES
from pymc_frem.network.expression import Expression, evaluate, names
from pymc_frem.network.laws.derivatives import derivative
from pymc_frem.network.laws.parameters import Parameters
from pymc_frem.network.printing import as_text

_LOWER = np.tril_indices(ARGUMENTS)
_NEED_SPREAD = kernel.NORMAL, kernel.LOG_NORMAL, kernel.NEGATIVE_BINOMIAL  # their first argument cannot be 0
_AT_ONCE = 20_000  # states whose own derivatives are held together
_TRIED_COUNTS = np.unique(np.round(np.append(np.geomspace(1, 1e12, 2800), 0)))  # 1% apart


class Slopes(NamedTuple):
    """The derivatives of n log-probabilities, in the logs of the values. The second is `residual` less `fisher`."""

    score: np.ndarray  # (n, parameters)
    fisher: np.ndarray  # (n, parameters, parameters)
    residual: np.ndarray


class Formula(NamedTuple):
    """An argument of a noise that is no plain number."""

    species: int
    position: int
    expression: Expression
    is_chance: bool
    first: dict[int, Expression]  # its derivative in each parameter that it reads
    second: dict[tuple[int, int], Expression]
    own: str | None  # the name by which it reads its column's true value


def _formula(s: int, a: int, model: Noise, parameters: Parameters) -> Formula:
    expression = model._expressions[a]
    read = [p for p, name in enumerate(parameters.names) if name in set(names(expression))]
    first = {p: derivative(expression, parameters.names[p]) for p in read}
    second = {(p, q): derivative(first[p], parameters.names[q]) for p in read for q in read if q <= p}
    second = {pair: part for pair, part in second.items() if part != 0.0}
    known = {*parameters.names, *parameters.declared.conditions}
    count = next((name for name in names(expression) if name not in known), None)
    return Formula(s, a, expression, model._most == 1, first, second, count)


class Measurement:
    """The measurement model: each species is exact or has its own `noise`. An empty cell has probability 1.

    A noise may read a row's time and covariates, which are its *conditions*. `at` binds the model to some rows, and
    every method then has a row for each. Where one takes a `group`, each state has the row that this gives.

    A noise may also read its column's true count. The kernels then get programs in place of numbers, unless
    `at_counts` has bound the model to states.
    """

    def __init__(self, noise: Sequence[Noise | None], parameters: Parameters) -> None:
        self.noise = tuple(noise)
        self.parameters = parameters
        self.kinds = np.array([kernel.EXACT if model is None else model._kind for model in noise])
        self.formulas: list[Formula] = []
        self._fixed = np.ones((1, len(noise), ARGUMENTS))
        for s, model in enumerate(noise):
            for a, expression in enumerate(() if model is None else model._expressions):
                if isinstance(expression, float):
                    self._fixed[0, s, a] = expression
                elif model is not None:
                    self.formulas.append(_formula(s, a, model, parameters))
        self.columns = np.unique([formula.species for formula in self.formulas if formula.first]).astype(int)
        read = {name for formula in self.formulas for name in names(formula.expression)}
        self.reads = np.array([name in read for name in (parameters.declared.time, *parameters.declared.covariates)])
        self._conditions = np.full((1, len(self.reads)), np.nan)
        self._counts: np.ndarray | None = None
        self._programs: dict[int, Program] = {}
        for formula in self.formulas:
            if formula.own is not None:
                program = program_of(formula.expression, formula.own, formula.position)
                self._programs.setdefault(formula.species, []).extend(program)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "formulas" in state:
            self.__dict__.update(state)
        else:  # from a release in which an argument was a number or a name
            Measurement.__init__(self, state["noise"], state["parameters"])

    def at(self, conditions: np.ndarray) -> "Measurement":
        """Return the model for rows with these `conditions` (rows, 1 + covariates), or for one row."""
        if not self.reads.any():
            return self
        bound = copy.copy(self)
        bound._conditions = np.atleast_2d(conditions)
        return bound

    @property
    def reads_counts(self) -> bool:
        return bool(self._programs) and self._counts is None

    @property
    def raw_width(self) -> int:
        """The length of a row of `raw_slopes`."""
        size = len(self.parameters)
        return size * (1 + 2 * size) if self.reads_counts else len(self.columns) * SLOPES

    def at_counts(self, states: np.ndarray, group: np.ndarray | None = None) -> "Measurement":
        """Return the model with a row for each of some `states`. One whose count is NaN needs no valid arguments."""
        bound = copy.copy(self)
        bound._conditions = _of_each(self._conditions, group)
        bound._counts = np.atleast_2d(states)
        return bound

    def context(self, values: np.ndarray) -> dict[Any, np.ndarray]:
        """Give each name that a noise may read an array (1 or rows,), at `values` with one row or with one for each."""
        parameters = self.parameters
        conditions = parameters.declared.time, *parameters.declared.covariates
        numbers = parameters.outward(np.atleast_2d(values))
        context = dict(zip((*conditions, *parameters.names), (*self._conditions.T, *numbers.T), strict=True))
        for formula in self.formulas:
            if formula.own is not None:
                context[formula.own] = np.ones(1) if self._counts is None else self._counts[:, formula.species]
        return context

    def _rows(self, values: np.ndarray) -> int:
        by_state = 1 if self._counts is None else len(self._counts)
        return max(len(np.atleast_2d(values)), len(self._conditions), by_state)

    def arguments(self, values: np.ndarray) -> np.ndarray:
        """Return the arguments (1 or rows, species, 3) of each noise, at `values` (parameters,) or with rows.

        One that `reads_counts` is given at a count of 1, and the programs follow along the last axis.
        """
        if not self.formulas:
            return self._fixed.copy()
        context = self.context(values)
        arguments = self._fixed.repeat(self._rows(values), axis=0)
        for formula in self.formulas:
            with np.errstate(all="ignore"):
                size = arguments[:, formula.species, formula.position] = evaluate(formula.expression, context)
            valid = (size >= 0) & (size <= (1.0 if formula.is_chance else np.inf))
            if formula.own is not None:
                is_spread = formula.position == 0 and self.kinds[formula.species] in _NEED_SPREAD
                valid = valid & ~(is_spread & (size == 0)) | self.reads_counts | np.isnan(context[formula.own])
            if not valid.all():
                raise _invalid(formula, context, size, int(valid.argmin()))
        return self._with_programs(arguments, context) if self.reads_counts else arguments

    def _with_programs(self, arguments: np.ndarray, context: dict[Any, np.ndarray]) -> np.ndarray:
        programs = np.full((*arguments.shape[:2], 2 * max(map(len, self._programs.values()))), float(kernel.END))
        with np.errstate(all="ignore"):
            for s, program in self._programs.items():
                for place, number in enumerate(as_numbers(program, context)):
                    programs[:, s, place] = number
        return np.concatenate([np.where(arguments >= 0, arguments, 1.0), programs], axis=2)

    def refuse_invalid(
        self, values: np.ndarray, seen: np.ndarray, states: np.ndarray, group: np.ndarray | None = None
    ) -> None:
        """Raise an error if a measurement is asked of one of the `states` at which its noise is no distribution."""
        if self.reads_counts and len(states):
            counts = np.where(np.isnan(_of_each(seen, group)), np.nan, states)
            self.at_counts(counts, group).arguments(_of_each(values, group))

    def mean_lines(self, arguments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the scale and the offset (..., species) by which each count gives its mean measurement."""
        scale, offset = np.ones(arguments.shape[:-1]), np.zeros(arguments.shape[:-1])
        for s, model in enumerate(self.noise):
            for line, position in () if model is None else ((scale, model._scale), (offset, model._offset)):
                if position is not None:
                    line[..., s] = arguments[..., s, position]
        return scale, offset

    def suggested(self, arguments: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """Return the counts that a row suggests, with NaN for an empty cell."""
        scale, offset = self.mean_lines(arguments)
        counts = (seen - offset) / np.maximum(scale, 1e-30)
        for formula in self.formulas:
            model = self.noise[s := formula.species]
            if formula.own and model and formula.position in (model._scale, model._offset) and seen[s] == seen[s]:
                own = self.kinds[[s]], arguments[None, [s]], seen[None, [s]]
                logs = kernel.measure_all(*own, _TRIED_COUNTS[:, None].copy(), np.zeros(len(_TRIED_COUNTS), int))
                counts[s] = _TRIED_COUNTS[np.argmax(logs >= logs.max() - 0.5)]  # the least, should the mean level off
        return counts

    def draw(self, values: np.ndarray, counts: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Draw measurements of the true `counts` (..., rows, species)."""
        if self.reads_counts:
            states = counts.reshape(-1, counts.shape[-1])
            rows = np.arange(len(states)) % self._rows(values)
            return self.at_counts(states, rows).draw(_of_each(values, rows), states, generator).reshape(counts.shape)
        seen = counts.astype(float)
        arguments = self.arguments(values)
        for s, model in enumerate(self.noise):
            if model is not None:
                seen[..., s] = model._draw(counts[..., s], arguments[:, s].T, generator)
        return seen

    def _inputs(self, values: np.ndarray, seen: np.ndarray, states: np.ndarray, group: np.ndarray | None) -> Any:
        seen, states = (np.array(np.atleast_2d(array), float, order="C") for array in (seen, states))
        group = np.arange(len(states)) if group is None else group
        return self.kinds, self.arguments(values), seen, states, group

    def log_probability(
        self, values: np.ndarray, seen: np.ndarray, states: np.ndarray, group: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the log-probabilities (n,) of what was `seen`, given `states` (n, species)."""
        self.refuse_invalid(values, seen, states, group)
        return kernel.measure_all(*self._inputs(values, seen, states, group))

    def raw_slopes(
        self,
        values: np.ndarray,
        seen: np.ndarray,
        states: np.ndarray,
        weight: np.ndarray,
        group: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return the kernel's derivatives, times each state's `weight` and summed in each group, for `slopes`."""
        if self.reads_counts:
            return self._slopes_by_state(values, seen, states, weight, group)
        out = np.zeros((len(states) if group is None else group[-1] + 1, len(self.columns), SLOPES))
        kinds, arguments, seen, states, rows = self._inputs(values, seen, states, group)
        kernel.add_slopes(kinds, arguments, seen, states, rows, self.columns, np.array(weight), out)
        return out.reshape(len(out), -1)

    def _slopes_by_state(
        self, values: np.ndarray, seen: np.ndarray, states: np.ndarray, weight: np.ndarray, group: np.ndarray | None
    ) -> np.ndarray:
        """Where each state has its own arguments, the derivatives are carried over before they are summed."""
        group = np.arange(len(states)) if group is None else group
        out = np.zeros((group[-1] + 1, self.raw_width))
        weighty = np.flatnonzero(weight > 0)
        for first in range(0, len(weighty), _AT_ONCE):
            some = weighty[first : first + _AT_ONCE]
            own_values, own_seen = _of_each(values, group[some]), _of_each(seen, group[some])
            bound = self.at_counts(np.where(np.isnan(own_seen), np.nan, states[some]), group[some])
            slopes = bound.slopes(own_values, bound.raw_slopes(own_values, own_seen, states[some], weight[some]))
            groups, starts = np.unique(group[some], return_index=True)
            out[groups] += np.add.reduceat(np.hstack([part.reshape(len(some), -1) for part in slopes]), starts)
        return out

    def slopes(self, values: np.ndarray, raw: np.ndarray, *, curvature: bool = True) -> Slopes:
        """Carry `raw_slopes` over to the parameters. Without `curvature`, the matrices are empty."""
        if self.reads_counts:
            size = len(self.parameters)
            matrices = raw[:, size:].reshape(len(raw), 2, size, size)[..., : size * curvature, : size * curvature]
            return Slopes(raw[:, :size], matrices[:, 0], matrices[:, 1])
        raw = raw.reshape(len(raw), len(self.columns), SLOPES)
        jacobian, hessians = self._derivatives(np.atleast_2d(values), curvature)
        score = (raw[:, :, None, :ARGUMENTS] @ jacobian).sum(axis=(1, 2))
        if not curvature:
            return Slopes(score, *np.empty((2, len(raw), 0, 0)))
        squares = np.zeros((2, *raw.shape[:2], ARGUMENTS, ARGUMENTS))
        for square, low in zip(squares, (FISHER, RESIDUAL), strict=True):
            square[..., *_LOWER] = square[..., *_LOWER[::-1]] = raw[..., low : low + len(_LOWER[0])]
        fisher, residual = (jacobian.swapaxes(2, 3) @ squares @ jacobian).sum(axis=2)
        for (c, a, p, q), second in hessians.items():
            residual[:, p, q] += raw[:, c, a] * second
            residual[:, q, p] = residual[:, p, q]
        return Slopes(score, fisher, residual)

    def _derivatives(self, values: np.ndarray, curvature: bool) -> tuple[np.ndarray, dict[tuple[int, ...], np.ndarray]]:
        """Differentiate the kernel's coordinates, the logs of the arguments or of their odds, in those of the values.

        The first derivatives are (1 or rows, columns, 3, parameters). The second are listed by those places.
        """
        context = self.context(values)
        slope = self.parameters.slope(values)
        bend = self.parameters.bend(values)
        jacobian = np.zeros((self._rows(values), len(self.columns), ARGUMENTS, values.shape[1]))
        hessians: dict[tuple[int, ...], np.ndarray] = {}
        for s, a, expression, is_chance, first, second, _ in self.formulas:
            c = int(np.searchsorted(self.columns, s))
            known: dict[int, Any] = {}
            with np.errstate(all="ignore"):
                size = evaluate(expression, context, known)
                per = 1.0 / (size * (1.0 - is_chance * size))
                for p, change in first.items():
                    jacobian[:, c, a, p] = _finite(evaluate(change, context, known) * slope[:, p] * per)
                for p, q in ((p, q) for p in first for q in first if curvature and q <= p):
                    one, other = jacobian[:, c, a, p], jacobian[:, c, a, q]
                    own = _finite(evaluate(second.get((p, q), 0.0), context, known) * slope[:, p] * slope[:, q] * per)
                    hessians[c, a, p, q] = (
                        own + (p == q) * one * bend[:, p] - _finite(one * other * (1 - 2 * is_chance * size))
                    )
        return jacobian, hessians


def _of_each(rows: np.ndarray, group: np.ndarray | None) -> np.ndarray:
    """Give each state the row of its `group`, unless there is one for all."""
    rows = np.atleast_2d(rows)
    return rows if group is None or len(rows) == 1 else rows[group]


def _finite(slopes: np.ndarray) -> np.ndarray:
    """At an end of its range an argument's coordinate has no slope."""
    return np.where(np.isfinite(slopes), slopes, 0.0)


def _invalid(formula: Formula, context: dict[Any, np.ndarray], size: np.ndarray, row: int) -> InvalidLaw:
    read = dict.fromkeys(names(formula.expression))
    where = ", ".join(f"{name} = {context[name][row % len(context[name])]:.6g}" for name in read)
    need = "a chance, between 0 and 1" if formula.is_chance else "a number from 0 up"
    need = "positive" if size[row] == 0 else need
    return InvalidLaw(
        f"In a noise or a start, {as_text(formula.expression)} is {size[row]:.6g} at {where}, and must be {need}. "
        "Declare ranges that keep it so."
    )
