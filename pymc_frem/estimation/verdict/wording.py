"""The verdict in plain words. A problem says why a fit cannot be trusted, and a note what to know all the same."""

from collections.abc import Iterable, Sequence

import numpy as np

from pymc_frem.data.probes import Probes
from pymc_frem.data.series import Series
from pymc_frem.estimation.ascent import Optimum
from pymc_frem.estimation.geometry import FEW_FIRINGS, Geometry
from pymc_frem.estimation.run import Run
from pymc_frem.estimation.verdict.limits import PART, Limits, Ridge
from pymc_frem.network.declarations import POSITIVE, range_text
from pymc_frem.network.expression import names

WEAK = 0.9  # a standard error of a log; its 95% interval spans a factor of over 30
_EXTREME = np.log(1e100)  # in a log value; `initvals` and saved results stop there
_TOGETHER = 0.85  # parts this near to the largest are described as equal
_JUST_BELOW = 0.01  # of a parameter's usual number, at which a law is tried on the other side of 0


def _joined(words: Iterable[str], last: str = "and") -> str:
    *first, final = words
    return f"{', '.join(first)} {last} {final}" if first else final


class Wording:
    """Words for the unknowns of a `run`, which have these `names`. The methods that `tell` add to its messages."""

    def __init__(self, run: Run, names: Sequence[str]) -> None:
        self._run = run
        self.names = names
        self._parameters = run.target.unknowns

    def _number(self, p: int, value: float) -> float:
        return float(self._parameters.outward(np.full(len(self.names), value))[p])

    def _is_positive(self, p: int) -> bool:
        return (self._parameters.low[p], self._parameters.high[p]) == POSITIVE

    def point(self, values: np.ndarray) -> str:
        numbers = self._parameters.outward(values)
        return ", ".join(f"{name} = {number:.4g}" for name, number in zip(self.names, numbers, strict=True))

    def change(self, direction: np.ndarray) -> str:
        """Put a direction in the log parameters into words."""
        direction = direction / direction[np.abs(direction).argmax()]
        moved = np.flatnonzero(np.abs(direction) > PART).tolist()
        if len(moved) == 1:
            return f"changing {self.names[moved[0]]}"
        in_logs = all(self._parameters.is_noise[p] or self._is_positive(p) for p in moved)
        if in_logs and (direction[moved] > _TOGETHER).all():
            return f"scaling {' and '.join(self.names[p] for p in moved)} together"
        parts = []
        for p in sorted(moved, key=lambda p: direction[p] < 0):
            amount = f" by {abs(direction[p]) * 10:.0f}%" if in_logs else ""
            parts.append(f"{'raising' if direction[p] > 0 else 'lowering'} {self.names[p]}{amount}")
        return " while ".join(parts)

    def optima(self, optima: list[Optimum]) -> str:
        """List several optima, of which the first is the estimate."""
        listed = "; ".join(f"{self.point(top.estimate)} (log-likelihood {top.loglik:.2f})" for top in optima)
        error = np.hypot(optima[0].evaluation.mcse, optima[1].evaluation.mcse)
        is_tie = optima[0].loglik - optima[1].loglik < 0.005 + 2 * error
        return (
            f"different optima: {listed}.{' The first two fit equally well.' if is_tie else ''} The estimate is the "
            "first, with errors that describe it alone, and the group `optima` holds them all."
        )

    def _bound(self, p: int, limits: Limits) -> float:
        """Return the one bound of an estimate at an edge, on the user's scale."""
        return self._number(p, limits.intervals[p][int(limits.edge[p] < 0)])

    def _limit(self, p: int, limits: Limits) -> str:
        side = "upper" if limits.edge[p] < 0 else "lower"
        bound = self._bound(p, limits)
        if limits.intervals[p] == (0.0, np.inf):
            return f"the data set no {side} bound on it"
        return f"its 95% {side} bound {'was not found' if np.isnan(bound) else f'is {bound:.3g}'}"

    def tell_edges(self, limits: Limits, values: np.ndarray, se: np.ndarray) -> None:
        """Name each estimate that lies at an end of its range. The `values` and their errors are those of the top."""
        parameters = self._parameters
        ends = np.where(limits.edge > 0, parameters.high, parameters.low)
        left = limits.edge != 0
        for ridge in limits.runaways:
            if np.isinf(ends[members := ridge.members & left]).any():
                self._run.problems.append(self._runaway(np.flatnonzero(members).tolist(), ridge, limits, values, se))
                left &= ~members
        zeros = []
        for p in np.flatnonzero(left).tolist():
            if np.isinf(ends[p]):
                self._run.problems.append(self._runaway([p], None, limits, values, se))
            elif p not in limits.intervals:
                self._run.problems.append(
                    f"The estimate of {self.names[p]} runs to 0, the edge of its range, so it has no standard error. "
                    "Give that noise a fixed size, or remove it if the counts are exact."
                )
            elif limits.intervals[p] == (0.0, np.inf):
                self._run.notes.append(
                    f"The data are best explained if {self.names[p]} is {ends[p]:g}, but they set no "
                    f"{'upper' if limits.edge[p] < 0 else 'lower'} bound on it: with other rates changed to suit, far "
                    f"{'larger' if limits.edge[p] < 0 else 'smaller'} values fit nearly as well."
                )
            elif parameters.is_rate[p]:
                zeros.append(p)
            else:
                self._run.notes.append(self._at_bound(p, float(ends[p]), limits, values))
        if zeros:
            self._run.notes.append(self._zero_rates(zeros, limits))

    def _runaway(
        self, members: list[int], ridge: Ridge | None, limits: Limits, values: np.ndarray, se: np.ndarray
    ) -> str:
        """Word the problem of estimates that go to the ends of their ranges together, with what stays finite."""
        ends = {p: self._number(p, np.inf if limits.edge[p] > 0 else 0.0) for p in members}
        runs = _joined(f"{self.names[p]} runs to {end:g}" for p, end in ends.items())
        if ridge is None or len(members) == 1:
            return (
                f"The likelihood keeps rising as {runs}, so it has no finite estimate; "
                f"{self._limit(members[0], limits)}. Make it a constant, or observe more often."
            )
        bounds = [
            f"{self.names[p]} {'<' if limits.edge[p] < 0 else '>'} {self._bound(p, limits):.3g}"
            for p in members
            if 0 < limits.intervals[p][int(limits.edge[p] < 0)] < np.inf
        ]
        stays = [
            self._combination(p, ridge, values, se)
            for p in members
            if se[p] > 0 and p != ridge.leader and self._is_positive(p) and self._is_positive(ridge.leader)
        ]
        return (
            f"The likelihood keeps rising as {runs}, so they have no finite estimates."
            + (f" With 95% confidence, {_joined(bounds)}." if bounds else "")
            + (f" What stays finite is {_joined(stays)}." if stays else "")
            + " Make one of them a constant, or simplify the model."
        )

    def _combination(self, p: int, ridge: Ridge, values: np.ndarray, se: np.ndarray) -> str:
        """Give the value and the error of what a parameter keeps in common with the leader of its ridge."""
        power = round(float(ridge.heading[p]), 1)
        value = values[p] / values[ridge.leader] ** power
        formula = f"{self.names[p]} {'/' if power > 0 else '*'} {self.names[ridge.leader]}"
        formula += "" if abs(power) == 1 else f"^{abs(power):g}"
        return f"{formula} = {value:.4g} (standard error {value * se[p]:.3g})"

    def _at_bound(self, p: int, end: float, limits: Limits, values: np.ndarray) -> str:
        parameters = self._parameters
        name = self.names[p]
        text = (
            f"The data are best explained if {name} is {end:g}, the edge of its range "
            f"{range_text((parameters.low[p], parameters.high[p]))}. It has no standard error; "
            f"{self._limit(p, limits)}."
        )
        is_zero = end == 0 and limits.edge[p] < 0 and parameters.in_laws[p]
        if is_zero and _may_be_negative(self._run.target.blocks[0], parameters.outward(values), p):
            text += f" A negative value would give a valid law too. To allow one, declare `{name} in (-inf, inf)`."
        return text

    def _zero_rates(self, zeros: list[int], limits: Limits) -> str:
        if len(zeros) == 1:
            return (
                f"The data are best explained if {self.names[zeros[0]]} is 0, so that its reaction never fires. It has "
                f"no standard error; {self._limit(zeros[0], limits)}."
            )
        listed = ", ".join(f"{self.names[p]} is 0 (at most {self._bound(p, limits):.3g})" for p in zeros)
        return (
            f"The data are best explained if {listed}. These {len(zeros)} reactions then never fire, and each has that "
            "95% upper bound in place of a standard error."
        )

    def tell_undetermined(self, limits: Limits, geometry: Geometry) -> None:
        for ridge in limits.ridges:
            self._run.problems.append(
                f"The data do not determine every rate: {self.change(geometry.centring @ ridge.heading)} leaves the "
                "likelihood as it is, so those estimates are arbitrary. Make one of them a constant, or observe more "
                "often."
            )
        for p in np.flatnonzero(limits.idle).tolist():
            self._run.problems.append(
                f"The data say nothing about {self.names[p]}: any value fits, as its reaction need never have had the "
                "chance to fire, or leaves no trace. Make it a constant, or remove the reaction."
                if self._parameters.is_rate[p]
                else f"The data do not determine {self.names[p]}: with the other estimates as they are, it has no "
                "effect. Make it a constant, or simplify its law."
            )

    def tell_weak(self, limits: Limits, geometry: Geometry) -> None:
        """Note the parameters, and the combinations of them, that the data barely determine."""
        settled = (limits.edge != 0) | limits.undetermined
        profiled = [p for p, ends in limits.intervals.items() if not settled[p] and not np.isnan(ends).any()]
        if profiled:
            self._run.notes.append(
                f"The data barely determine {_joined(self.names[p] for p in profiled)}. A standard error says little "
                f"there, so {'its interval is that' if len(profiled) == 1 else 'their intervals are those'} of the "
                "profile likelihood."
            )
        if unknown := [p for p in limits.intervals if not settled[p] and p not in profiled]:
            self._run.notes.append(
                f"The standard error says little of {_joined(self.names[p] for p in unknown)}, and the profile "
                "likelihood could not be followed far enough. An end of an interval that is not known is NaN."
            )
        settled[list(limits.intervals)] = True
        covariance = geometry.centring @ geometry.covariance @ geometry.centring.T
        variances, axes = np.linalg.eigh(covariance)
        axes = axes.T[variances > WEAK**2]
        # A rate that seldom fires is vague in its log whatever the others are, so a direction adds nothing to its name.
        is_seldom = geometry.evaluation.complete < FEW_FIRINGS
        has_own_axis = (axes**2).max(axis=0, initial=0.0) > 1 - PART**2
        alone = (geometry.centred_se > WEAK) & (is_seldom | has_own_axis)
        changes = [self.change(axis) for axis in axes if (axis[alone | settled] ** 2).sum() < 0.5]
        if listed := [self.names[p] for p in np.flatnonzero(alone & ~settled).tolist()]:
            changes.insert(0, f"changing {_joined(listed, 'or')}")
        if changes:
            self._run.notes.append(
                f"The data barely determine the effect of {', or of '.join(changes)}. The likelihood may be lopsided "
                "there, so those standard errors and intervals are only a rough guide."
            )

    def tell_extremes(self, estimate: np.ndarray, geometry: Geometry) -> None:
        is_offset = (geometry.centring != np.eye(len(estimate))).any(axis=1)
        is_extreme = np.abs(np.log(np.maximum(estimate, 1e-300))) > _EXTREME
        self._run.notes += [
            f"{self.names[p]} has an extreme size, as it describes a law where a covariate or the time is 0, far from "
            "the data. Other verbs may not take it. Subtract a typical value in the law, as in "
            "exp(effect * (year - 2000))."
            for p in np.flatnonzero(is_offset & is_extreme).tolist()
        ]


def _may_be_negative(series: Series, numbers: np.ndarray, p: int) -> bool:
    """Tell whether every law would still be valid, where the data are, with parameter p just below 0."""
    parameters = series.parameters
    if not any(parameters.names[p] in names(law) for law in parameters.laws):  # as the size of a noise in the rates
        return False
    probes = Probes(series)
    below = -_JUST_BELOW * parameters.outward(parameters.usual)[p]
    given = dict(zip(parameters.names, numbers, strict=True)) | {parameters.names[p]: below}
    return all(probes.slopes(j, parameters.names[p], given)[1] for j in range(len(parameters.laws)))
