"""The unknowns of a model: their names and ranges, and the map from them to what the engines need.

Inside the package every parameter is held as a positive number with no upper limit, called its *value*, and all
derivatives are with respect to the logs of those. A parameter with two ends is held as its odds between them, and one
with none as an exponential. Engines never ask which parameter belongs to which reaction. They get `Coefficients`.
"""

import copy
import math
from collections.abc import Collection, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from pymc_frem._errors import InvalidLaw, ModelError
from pymc_frem.network.changes import NO_CHANGE, Change, whole_firings
from pymc_frem.network.declarations import POSITIVE, Declarations, range_text
from pymc_frem.network.expression import Call, Expression, evaluate, fold, names, without_factor, without_ones
from pymc_frem.network.laws.coefficients import Channels, Coefficients
from pymc_frem.network.laws.derivatives import derivative, log_derivative
from pymc_frem.network.laws.onsets import replaced
from pymc_frem.network.laws.schedule import FAR_WEIGHT, Schedule, Timing
from pymc_frem.network.printing import as_text
from pymc_frem.network.reactions import Reaction

_LARGEST = 1e100  # past this, sums of propensities could overflow
_LEAST_COMPLEMENT = 1e-17  # keeps the odds at an upper end finite, and they still convert back to exactly that
_FURTHEST = 600.0  # scales from its centre, at which a parameter with no ends can still be held
_LEAST_MIX = 0.2  # of a rate at its own Gauss point; the other point's negative weight must leave this much


def _finite(slopes: np.ndarray) -> np.ndarray:
    """Where a law is off, its log has no slope."""
    return np.where(np.isfinite(slopes), slopes, 0.0)


class Parameters:
    """The network's parameters, followed by those of the measurements and the start.

    A *rate* is positive and only multiplies whole propensities. `usual` is a value at which a parameter has a moderate
    effect. For one with no ends that is 1, where it equals its `centre`, and a factor of e adds its `scale`. `in_laws`
    masks those that enter the laws and nothing else.
    """

    changes: Mapping[int, Change] = MappingProxyType({})  # by reaction
    declined: str | None = None  # why only leaps can serve the model; its laws are then those of an approximation

    def __init__(self, reactions: Sequence[Reaction], constants: Mapping[str, float], declared: Declarations) -> None:
        self.reactions, self.declared = tuple(reactions), declared
        self.laws = [fold(reaction.propensity, constants) for reaction in reactions]
        self.expressions = [fold(reaction.coefficient, constants) for reaction in reactions]
        self._owner, unknown = list(range(len(reactions))), []
        for j, reaction in enumerate(reactions):
            first = len(self.expressions)
            self.expressions += [fold(part, constants) for part in reaction.inner]
            self._owner += [j] * len(reaction.inner)
            unknown.append([first + k for k in reaction.unknown_inner])
        self.channels = Channels.of(unknown)
        self.changes = {j: reaction.change for j, reaction in enumerate(reactions) if reaction.change}
        lasting = [law for j, law in enumerate(self.laws) if j not in self.changes]
        self.timing = Timing(lasting, declared.time, list(declared.covariates))
        in_laws = tuple(dict.fromkeys(name for reaction in reactions for name in reaction.parameters))
        others = {
            name
            for reaction in reactions
            for name in reaction.parameters
            if name in declared.ranges or without_factor(reaction.propensity, name) is None
        }
        self._name(
            in_laws, [declared.ranges.get(name, POSITIVE) for name in in_laws], [name not in others for name in in_laws]
        )
        self.is_noise, self.in_laws = np.zeros(len(in_laws), bool), np.ones(len(in_laws), bool)
        self.simple = not others and all(part == 1.0 or part in in_laws for part in self.expressions[: len(reactions)])
        self.simple &= len(self.expressions) == len(reactions) and not self.changes
        self._slopes: dict[tuple[Any, ...], Expression] = {}
        self.declined = declared.declined

    def _name(self, labels: Sequence[str], ranges: Sequence[tuple[float, float]], is_rate: Sequence[bool]) -> None:
        self.names, self.is_rate = tuple(labels), np.array(is_rate, bool)
        self.low, self.high = np.array(ranges, float).reshape(-1, 2).T
        self.is_bounded, self.is_real = np.isfinite(self.high - self.low), np.isinf(self.low) & np.isinf(self.high)
        self._positive = bool((self.low == 0).all() and (self.high == np.inf).all())
        self.centre, self.scale, self.usual = np.zeros(len(labels)), np.ones(len(labels)), np.ones(len(labels))
        self._jacobian = self.jacobian_of(self.expressions)
        self.levers = self._jacobian[: len(self.reactions)]  # the change in the logs that multiplies each law by e

    def __len__(self) -> int:
        return len(self.names)

    def extended(self, others: Mapping[str, float | None], plain: Collection[str] = ()) -> "Parameters":
        """Return the network's parameters and the `others` of the noise and the start, which may be among them.

        One that is a whole argument comes with its upper limit, and a declared range must lie within that. Those that
        are `plain` are the one size of a noise, unless they have a range.
        """
        ranges = dict(zip(self.names, zip(self.low, self.high, strict=True), strict=True))
        for name, most in others.items():
            low, high = ranges[name] = self.declared.range_of(name) or (0.0, most or math.inf)
            if most is not None and (low < 0 or high > most):
                raise ModelError(f"The declared range of {name!r} must lie within {range_text((0.0, most))}.")
        extended = copy.copy(self)
        in_laws = np.array([name not in others for name in ranges], bool)
        is_rate = np.pad(self.is_rate, (0, len(ranges) - len(self))) & in_laws
        extended._name(list(ranges), list(ranges.values()), is_rate.tolist())
        extended.in_laws = in_laws
        extended.simple = self.simple and bool(in_laws[: len(self)].all())
        sizes = {name for name in plain if not self.declared.range_of(name)} - set(self.names)
        extended.is_noise = np.array([name in sizes for name in extended.names], bool)
        return extended

    def scaled(self, numbers: np.ndarray, scale: np.ndarray) -> "Parameters":
        """Return the same parameters with `usual` at these `numbers`, and a `scale` for those with no ends."""
        scaled = copy.copy(self)
        scaled.centre, scaled.scale = np.where(self.is_real, numbers, 0.0), np.where(self.is_real, scale, 1.0)
        scaled.usual = scaled.inward(numbers, "a start")
        return scaled

    def declining(self, reason: str | None) -> "Parameters":
        """Return the same parameters, which refuse the engines for this `reason`, or which refuse none."""
        other = copy.copy(self)
        other.declined = reason
        return other

    def smoothed(self, ramps: Mapping[Call, Expression]) -> "Parameters":
        """Return the same parameters with smooth `ramps` in place of some steps in time."""
        smooth = self.declining(f"The time of the step {as_text(next(iter(ramps)))} is unknown.")
        smooth.laws = [replaced(law, ramps) for law in self.laws]
        smooth.expressions = [replaced(expression, ramps) for expression in self.expressions]
        lasting = [law for j, law in enumerate(smooth.laws) if j not in self.changes]
        smooth.timing = Timing(lasting, self.declared.time, list(self.declared.covariates))
        smooth._slopes = {}
        return smooth

    def refuse_engines(self) -> None:
        if self.declined is not None:
            raise ModelError(
                f"{self.declined} So its likelihood has no score and no master equation, and only leaps can serve it. "
                "They do so under the default `method` and `likelihood`, with the same rates for all paths. Any PyMC "
                "model can then be sampled, but one that is fitted must have a single SRN, whose rates are each a "
                "variable or a number."
            )

    def for_one(self, species: Sequence[str], stages: np.ndarray) -> "Parameters":
        """Return the same parameters for a lone individual, with whole propensities as the coefficients.

        Each reaction's is taken with the individual in the one of the `species` that `stages` gives for it.
        """
        states = [dict.fromkeys(species, 0.0) | {species[stage]: 1.0} for stage in stages]
        lone = copy.copy(self)
        lone.expressions = [without_ones(fold(law, state)) for law, state in zip(self.laws, states, strict=True)]
        lone.channels = Channels.of([[]] * len(stages))
        lone._slopes = {}
        lone.simple = self.simple and all(part == 1.0 or part in self.names for part in lone.expressions)
        lone._jacobian = self.jacobian_of(lone.expressions)
        return lone

    @property
    def pace(self) -> np.ndarray:
        """The change in the logs that makes all reactions e times faster, as far as any can."""
        return self.levers.sum(axis=0) / np.maximum((self.levers != 0).sum(axis=0), 1)

    @property
    def is_shape(self) -> np.ndarray:
        """The mask of the parameters that are neither rates nor the one size of a noise."""
        return ~self.is_rate & ~self.is_noise

    @property
    def is_curved(self) -> np.ndarray:
        """The mask of the shapes that are no log-linear effects. Whole paths may give only these several optima."""
        if not (self.is_shape & self.in_laws).any():
            return self.is_shape
        unknown = set(self.names)
        slopes = ([log_derivative(law, name) for law in self.laws] for name in self.names)
        is_effect = [all(unknown.isdisjoint(names(slope)) for slope in by_law) for by_law in slopes]
        return self.is_shape & ~(self.in_laws & is_effect)

    @property
    def reweighable(self) -> bool:
        """Whether paths that were drawn at one point can be weighed at another: no unknown is inside a factor."""
        return len(self.channels.owner) == len(self.reactions)

    def jacobian_of(self, targets: Sequence[object]) -> np.ndarray:
        """Return the derivatives (targets, parameters) of quantities that are each a parameter's name or fixed."""
        jacobian, place = np.zeros((len(targets), len(self))), {name: p for p, name in enumerate(self.names)}
        for k, target in enumerate(targets):
            if isinstance(target, str) and target in place:
                jacobian[k, place[target]] = 1.0
        return jacobian

    def coefficients(self, values: np.ndarray, schedule: Schedule, order: int = 1) -> Coefficients:
        """Work out the coefficients at `values` (parameters,), or with a row for each interval.

        They come with their derivatives up to this `order`.
        """
        self.refuse_engines()
        shape, size = (*schedule.length.shape, len(self.expressions)), len(self)
        if not self.simple:
            return self._general(np.atleast_2d(values), schedule, order)
        rates = np.atleast_2d(values) @ self._jacobian.T + (1.0 - self._jacobian.sum(axis=1))
        jacobian = np.broadcast_to(self._jacobian, (*shape, size))
        value = np.array(np.broadcast_to(rates[:, None], shape), order="C")
        return Coefficients(schedule.length, value, jacobian, np.empty((*shape, 0, 0)), self.channels, True)

    def at_numbers(self, numbers: np.ndarray, schedule: Schedule) -> np.ndarray:
        """Work out just the coefficients (u, S, J + K), at the user's `numbers` (parameters,) or (u, parameters)."""
        context = self._context(np.atleast_2d(numbers), schedule)
        columns = [self._mixed(m, context, schedule, [])[0] for m in range(len(self.expressions))]
        return self._checked(np.stack(columns, axis=-1), schedule)

    def running(self, schedule: Schedule) -> np.ndarray:
        """Mask the reactions (u, J) that run in each interval. A change by number never does."""
        return np.column_stack([self._runs(j, schedule) for j in range(len(self.reactions))])

    def _runs(self, j: int, schedule: Schedule) -> np.ndarray:
        change = self.reactions[j].change
        return (schedule.change == (NO_CHANGE if change is None else j)) & (change is None or not change.by_number)

    def firings(self, j: int, numbers: np.ndarray, schedule: Schedule) -> np.ndarray:
        """Return how often the change by number j is to fire in each interval, at the user's `numbers`."""
        with np.errstate(all="ignore"):
            amounts = evaluate(self.laws[j], self._context(numbers[None], schedule)) + np.zeros(schedule.time.shape)
        return whole_firings(amounts[:, 0, 0], repr(self.reactions[j].line))

    def _context(self, numbers: np.ndarray, schedule: Schedule) -> dict[str, np.ndarray]:
        """Give each name an array that broadcasts to (u, S, points in time)."""
        columns = zip((*self.names, *self.declared.covariates), (*numbers.T, *schedule.covariates.T), strict=True)
        return {name: column[:, None, None] for name, column in columns} | {self.declared.time or "": schedule.time}

    def _derivative(self, m: int, *by: int) -> Expression:
        if by and (m, *by) not in self._slopes:
            self._slopes[m, *by] = derivative(self._derivative(m, *by[:-1]), self.names[by[-1]])
        return self._slopes[m, *by] if by else self.expressions[m]

    def _mixed(self, m: int, context: dict[str, Any], schedule: Schedule, wanted: list[tuple[int, ...]]) -> np.ndarray:
        """Return coefficient m in each slice (u, S), and then its `wanted` derivatives in the user's numbers."""
        at_times = np.empty((1 + len(wanted), *schedule.time.shape))
        with np.errstate(all="ignore"):
            known: dict[int, Any] = {}
            for row, by in zip(at_times, ((), *wanted), strict=True):
                row[...] = evaluate(self._derivative(m, *by), context, known)
            if self.changes and m < len(self.reactions):
                at_times = np.where(self._runs(m, schedule)[:, None, None], at_times, 0.0)
            if m in self.changes:  # the instant has a length, over which its rate is spread
                return at_times[..., 0] / np.where(schedule.length > 0, schedule.length, np.inf)
            near = at_times[..., 0]
            if schedule.time.shape[2] == 1:
                return near
            difference = at_times[..., 1] - near
            weight = FAR_WEIGHT * (np.abs(FAR_WEIGHT * difference[0]) <= (1 - _LEAST_MIX) * np.abs(near[0]))
            return near + weight * difference

    def _general(self, values: np.ndarray, schedule: Schedule, order: int) -> Coefficients:
        shape = (*schedule.length.shape, len(self.expressions))
        value = np.empty(shape)
        jacobian = np.zeros((*shape, len(self) * (order > 0)))
        hessian = np.zeros((*shape, *[len(self) * (order > 1)] * 2))
        context = self._context(self.outward(values), schedule)
        slope = (self.slope(values) if order else values).T[..., None]
        bend = (self.bend(values) if order > 1 else values).T[..., None]
        for m, expression in enumerate(self.expressions):
            used = set(names(expression) if order else ())
            read = [p for p, name in enumerate(self.names) if name in used]
            pairs = [(p, q) for p in read for q in read if q <= p] if order > 1 else []
            mixed = self._mixed(m, context, schedule, [*((p,) for p in read), *pairs])
            value[..., m] = mixed[0]
            if not read:
                continue
            in_logs = m < len(self.reactions)  # a rate's derivatives are those of its log
            with np.errstate(all="ignore"):
                per = np.where(mixed[0] > 0, 1.0 / mixed[0], 0.0) if in_logs else 1.0
                jacobian[:, :, m, read] = np.moveaxis(_finite(mixed[1 : 1 + len(read)] * slope[read] * per), 0, -1)
                for (p, q), change in zip(pairs, mixed[1 + len(read) :], strict=True):
                    first = jacobian[..., m, p]
                    second = change * slope[p] * slope[q] * per + (p == q) * first * bend[p]
                    second = _finite(second) - in_logs * first * jacobian[..., m, q]
                    hessian[..., m, p, q] = hessian[..., m, q, p] = second
        return Coefficients(schedule.length, self._checked(value, schedule), jacobian, hessian, self.channels, False)

    def _checked(self, value: np.ndarray, schedule: Schedule) -> np.ndarray:
        """Refuse coefficients that make a law negative or not finite in every state."""
        least = np.where(np.arange(value.shape[2]) < len(self.reactions), 0.0, -_LARGEST)
        if not (bad := ~((value >= least) & (value <= _LARGEST))).any():
            return value
        # An interval of length 0 may lie on a pole, as a noisy first row does under a Weibull hazard.
        idle = bad & (schedule.length.sum(axis=1) == 0)[:, None, None] & self.timing.smooth
        if not (bad := bad & ~idle).any():
            return np.where(idle, 0.0, value)
        u, s, m = np.argwhere(bad)[0]
        given = dict(zip(self.declared.covariates, schedule.covariates[u], strict=True))
        given |= {str(self.declared.time): schedule.time[u, s, 0]} if self.timing.varies else {}
        where = " at " + ", ".join(f"{name} = {x:.6g}" for name, x in given.items()) if given else ""
        if m in self.changes and self.changes[m].is_chance:
            raise InvalidLaw(
                f"The chance in {self.reactions[m].line!r} is not between 0 and 1{where}. Declare narrower ranges."
            )
        fault = "negative" if -_LARGEST < value[u, s, m] < 0 else "not finite"
        hidden = " A factor of 0 hides no such part, so write a late start like (t > 2) * abs(t - 2)^(s - 1)."
        hint = hidden if fault != "negative" and self.timing.switches else ""
        raise InvalidLaw(
            f"The propensity of {self.reactions[self._owner[m]].line!r} is {fault}{where}, in every state in which it "
            f"can fire. Declare ranges that keep it valid, or write max(0, ...) around that part.{hint}"
        )

    def allows(self, given: np.ndarray) -> bool:
        """Tell whether numbers (..., parameters) on the user's scale are all within their ranges."""
        near = np.abs(given - self.centre) < np.where(self.is_real, _FURTHEST * self.scale, _LARGEST)
        return bool((near & ~self._outside(given)).all())

    def _outside(self, given: np.ndarray) -> np.ndarray:
        return (given < self.low) | (given > self.high) | (given == 0) & self.is_noise

    def check(self, given: np.ndarray, what: str) -> None:
        """Refuse numbers (..., parameters) from the option named `what` that are out of range. NaN passes."""
        if (bad := self._outside(given)).any():
            p, number = np.argwhere(bad)[0][-1], given[bad][0]
            name, ends = self.names[p], (self.low[p], self.high[p])
            reason = f", outside its range {range_text(ends)}."
            if self.is_noise[p]:
                reason = ", which its noise cannot have."
            elif ends == POSITIVE:
                reason = "; it must be a finite number, 0 or more."
                reason += f" To allow any, declare `{name} in (-inf, inf)`." * bool((self.is_shape & self.in_laws)[p])
            raise ModelError(f"`{what}` gives {name!r} the value {number:g}{reason}")

    def inward(self, given: np.ndarray, what: str) -> np.ndarray:
        """Convert numbers (..., parameters) on the user's scale, from the option named `what`, to values."""
        self.check(given, what)
        if self._positive:
            return given
        logs = (given - self.centre) / self.scale
        if (far := self.is_real & (np.abs(logs) > _FURTHEST)).any():
            name = self.names[np.argwhere(far)[0][-1]]
            raise ModelError(
                f"`{what}` gives {name!r} the value {given[far][0]:g}, far beyond any that suits the data."
            )
        with np.errstate(all="ignore"):
            above = np.where(np.isfinite(self.low), given - self.low, 1.0)
            below = np.where(np.isfinite(self.high), self.high - given, 1.0)
            least = _LEAST_COMPLEMENT * above * np.isfinite(self.high)
            return np.where(self.is_real, np.exp(logs), above / np.maximum(below, least))

    def logs(self, given: Any, xp: Any = np) -> tuple[Any, Any]:
        """Return the logs of the values for numbers (..., parameters), and the mask (...) of the rows that are valid.

        The logs are always finite. `xp` is NumPy or `pytensor.tensor`.
        """
        has_low, has_high = np.isfinite(self.low), np.isfinite(self.high)
        low, high = np.where(has_low, self.low, -_LARGEST), np.where(has_high, self.high, _LARGEST)
        logs = xp.log(xp.maximum(given - low, 1e-300)) * has_low
        if not self._positive:
            logs = logs - xp.log(xp.maximum(high - given, 1e-300)) * has_high
            logs = logs + (given - self.centre) * (self.is_real / self.scale)
        return logs, ((given >= low + 1e-300 * self.is_noise) & (given <= high)).all(axis=-1)

    def outward(self, values: np.ndarray) -> np.ndarray:
        """Convert values, which may be 0 or inf, to numbers on the user's scale."""
        if self._positive:
            return values
        with np.errstate(all="ignore"):
            between = np.minimum(self.low + (self.high - self.low) / (1.0 + 1.0 / values), self.high)
            one_end = np.where(np.isfinite(self.low), self.low + values, self.high - 1.0 / values)
            no_end = self.centre + self.scale * np.log(values)
        return np.where(self.is_real, no_end, np.where(self.is_bounded, between, one_end))

    def slope(self, values: np.ndarray) -> np.ndarray:
        """Return the derivatives of the user's numbers in the logs of the values."""
        if self._positive:
            return values + 0.0
        with np.errstate(all="ignore"):
            between = (self.high - self.low) / (values + 2.0 + 1.0 / values)
            one_end = np.where(np.isfinite(self.low), values, 1.0 / values)
        return np.where(self.is_real, self.scale, np.where(self.is_bounded, between, one_end))

    def bend(self, values: np.ndarray) -> np.ndarray:
        """Return the second derivatives of the user's numbers over the first."""
        one_end = np.where(self.is_real, 0.0, np.where(self.low > -math.inf, 1.0, -1.0))
        return np.where(self.is_bounded, 2.0 / (1.0 + values) - 1.0, one_end)
