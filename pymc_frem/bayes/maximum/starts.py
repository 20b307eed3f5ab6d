"""Starts for a model's variables, which are solved for by least squares from a rough fit of each SRN alone."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize, sparse

from pymc_frem._errors import InvalidLaw, ModelError
from pymc_frem._workers import Seed
from pymc_frem.bayes.maximum.link import Link, of_paths
from pymc_frem.bayes.maximum.roles import settle
from pymc_frem.bayes.maximum.variables import Variables
from pymc_frem.data.pieces.problem import pose
from pymc_frem.data.series import Series
from pymc_frem.estimation.starts.approximate_fit import ApproximateFit
from pymc_frem.estimation.starts.guess import first_guess
from pymc_frem.estimation.starts.ridges import Hill
from pymc_frem.estimation.starts.seeds import valid_start
from pymc_frem.estimation.starts.stage_fit import StageFit
from pymc_frem.estimation.target import Target
from pymc_frem.network.declarations import range_text
from pymc_frem.network.network import check_names

_FEW_BLOCKS = 12  # of an SRN, which are each fitted alone; more are pooled
_LEAST_WEIGHT = 0.3  # the information in a log rate that its rough value is always taken to have
_PULL = 0.02  # towards where a search began, for a unit in a log value; it only settles what the rates leave open
_DEEPEST = 100.0  # how far below its target, in the log, a rate of 0 is taken to be
_ROUNDS = 3  # of a search, each with the scales of the point that the last one reached
_TRIAL_CHANGES, _NOTICED = (1e-15, 1e-12, 1e-9, 1e-6, 1e-3, 1.0, 1e3, 1e6, 1e9), 1e-4  # to find the scale of an unknown
_BROKEN = 1e12  # a residual that cannot be computed
_FURTHEST = 200.0  # in a log value
_SOLVER_STEPS, _OTHER_STEPS = 60, 300  # evaluations of a search, the latter for each unknown
_SCATTER = 2.0  # of further chains' rates: in standard errors
_WIDEST = np.log(3.0)  # and at most in the logs
_RETRIES = 8  # further searches for a first start that is valid
_MOST_RIVALS = 6  # after which no further block is asked for any


def read_initvals(initvals: Any, variables: Variables, chains: int) -> np.ndarray:
    """Check `initvals` and return them as an array (1 or chains, entries), with NaN where none is given."""
    listed = isinstance(initvals, list | tuple)
    names = [variable.name for variable in variables.free]
    if listed and len(initvals) not in (1, chains):
        raise ModelError(f"`initvals` must be one dict, or one for each of the {chains} chains, not {len(initvals)}.")
    given: list[Mapping[str, Any]] = list(initvals) if listed else [{} if initvals is None else initvals]
    rows = np.full((len(given), len(variables.labels)), np.nan)
    for row, chain_values in zip(rows, given, strict=True):
        check_names(chain_values, list(dict.fromkeys([*names, *variables.labels])), "initvals", complete=False)
        for name, value in chain_values.items():
            places = variables.owner == names.index(name) if name in names else np.array(variables.labels) == name
            shape = variables.shapes[names.index(name)] if name in names else ()
            try:
                row[places] = np.broadcast_to(np.asarray(value, float), shape).ravel()
            except (TypeError, ValueError):
                raise ModelError(f"`initvals` gives {name!r} {value!r}; it needs numbers of shape {shape}.") from None
            low, high = variables.ranges.T
            for p in np.flatnonzero(places & ~((row > low) & (row < high)))[:1].tolist():
                raise ModelError(
                    f"`initvals` gives {variables.labels[p]!r} the value {row[p]:g}; a start is inside the range "
                    f"{range_text((low[p], high[p]))}."
                )
    return rows


@dataclass(frozen=True)
class _Aim:
    """A block's rough values, and a root of the information in their logs."""

    values: np.ndarray
    root: np.ndarray
    alone: ApproximateFit | StageFit | None  # the approximation, if it is of this block only


def _rough(series: Series, share: float, seed: Seed) -> _Aim:
    approximation, values, _ = first_guess(problem := pose(series), seed)
    used = len(approximation.linear_noise.sequences.rows) if isinstance(approximation, ApproximateFit) else np.inf
    sampled = used / problem.count[problem.piece].sum()
    information = np.nan_to_num(approximation.misfit(np.log(values)).curvature, posinf=0.0, neginf=0.0)
    sizes, axes = np.linalg.eigh(information * share / min(sampled, 1.0))
    root = (axes * np.sqrt(np.maximum(sizes, 0.0) + _LEAST_WEIGHT * share)).T
    return _Aim(values, root, approximation if share == 1.0 else None)


def _soft_log(ratio: np.ndarray) -> np.ndarray:
    """The log, continued below 0 by a line on which Newton's method steps back to 1."""
    return np.where(ratio > 0, np.maximum(np.log(ratio), -_DEEPEST), _DEEPEST * (ratio - 1.0))


def _unit(distance: Callable[[np.ndarray], np.ndarray], numbers: np.ndarray, p: int) -> float:
    """Return about the change in an unknown with no ends that moves the `distance` by 1, or 1 if none does."""
    here = distance(numbers)
    for trial in _TRIAL_CHANGES:
        change = np.abs(distance(numbers + trial * (np.arange(len(numbers)) == p)) - here).max()
        if change > _NOTICED:
            return trial / min(change, 1.0)
    return 1.0


class ModelStarts:
    """Points of the unknowns whose rates suit the data. See `search.Starts`.

    They are solved for as numbers on the user's scale. Those `given` (1 or chains, unknowns) are kept, unless NaN.
    """

    def __init__(self, target: Target, link: Link, given: np.ndarray, chains: int, seed: Seed) -> None:
        self.target = target
        self._given = given
        self._chains = chains
        self._link = link
        self._seed = seed
        self._plain = link.unknowns
        self._aims: list[_Aim] = []
        pooled: dict[tuple[str, tuple[str, ...]], _Aim] = {}
        for k, block in enumerate(link.blocks):
            if sum(other.srn == block.srn for other in link.blocks) <= _FEW_BLOCKS:
                self._aims.append(_rough(block.series, 1.0, seed.child("block", k)))
                continue
            if (key := (block.srn, block.series.parameters.names)) not in pooled:
                # Other paths may need a reaction that is switched off in this block's network.
                alike = [member.rows for member in link.blocks if (member.srn, member.series.parameters.names) == key]
                every = of_paths(block.whole, np.unique(block.whole.path[np.concatenate(alike)]))[0]
                pooled[key] = _rough(every, 1.0 / len(alike), seed.child("block", k))
            self._aims.append(replace(pooled[key], alone=None))

    def _distance(self, targets: list[np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
        """Make the function of numbers that tells how far the blocks' log values are from `targets`, in errors."""
        kinds = [block.series.parameters for block in self._link.blocks]
        wanted = np.concatenate([kind.outward(target) for kind, target in zip(kinds, targets, strict=True)])
        low, high, scale = np.hstack([[kind.low, kind.high, kind.scale] for kind in kinds])
        root = sparse.block_diag([sparse.coo_array(aim.root) for aim in self._aims], format="csr")

        def distance(numbers: np.ndarray) -> np.ndarray:
            rates = self._link.rates(numbers)
            above = np.where(np.isfinite(low), _soft_log((rates - low) / (wanted - low)), 0.0)
            below = np.where(np.isfinite(high), _soft_log((high - rates) / (high - wanted)), 0.0)
            in_errors = root @ np.where(np.isinf(low) & np.isinf(high), (rates - wanted) / scale, above - below)
            return np.clip(np.nan_to_num(in_errors, nan=_BROKEN), -_BROKEN, _BROKEN)

        return distance

    def _solve(self, targets: list[np.ndarray], start: np.ndarray, fixed: np.ndarray) -> tuple[float, np.ndarray]:
        """Search from the numbers `start` in the unknowns that are not `fixed`. Return the misfit and the numbers."""
        unknowns = self._plain
        moved = ~fixed
        distance = self._distance(targets)
        logs = np.log(unknowns.inward(np.where(unknowns.is_real, 0.0, start), "a start"))
        scale = np.array(
            [_unit(distance, start, p) if is_real else 1.0 for p, is_real in enumerate(unknowns.is_real & moved)]
        )

        def numbers(point: np.ndarray) -> np.ndarray:
            change = np.zeros(len(start))
            change[moved] = point
            moved_numbers = unknowns.outward(np.exp(np.clip(logs + change, -_FURTHEST, _FURTHEST)))
            return np.where(unknowns.is_real | fixed, start + scale * change, moved_numbers)

        def residuals(point: np.ndarray) -> np.ndarray:
            pull = _PULL * np.where(unknowns.is_real[moved], np.arcsinh(point), point)
            return np.append(distance(numbers(point)), pull)

        def misfit(point: np.ndarray) -> float:
            total = (residuals(point) ** 2).sum() / 2 - self._link.other_logp(numbers(point))
            return float(np.nan_to_num(total, nan=1e100, posinf=1e100, neginf=1e100))

        point = np.zeros(moved.sum())
        if point.size:
            point = optimize.least_squares(
                residuals, point, x_scale="jac", max_nfev=_SOLVER_STEPS, ftol=1e-12, gtol=1e-3
            ).x
        if point.size and self._link.variables.terms:
            options = {"maxfev": _OTHER_STEPS * len(point), "ftol": 1e-4}
            other = optimize.minimize(misfit, point, method="Powell", options=options).x
            point = min(point, np.atleast_1d(other), key=misfit)
            # That found the sizes, but it creeps along a ridge.
            sizes = np.maximum(np.abs(point), 1.0) ** unknowns.is_real[moved]
            options = {"maxiter": _SOLVER_STEPS, "gtol": 1e-2}
            other = optimize.minimize(
                lambda scaled: misfit(scaled * sizes), point / sizes, method="BFGS", options=options
            ).x
            point = min(point, other * sizes, key=misfit)
        return misfit(point), numbers(point)

    def _search(self, targets: list[np.ndarray], start: np.ndarray, fixed: np.ndarray) -> tuple[float, np.ndarray]:
        """Solve again while that helps, since an unknown with no ends may have had another scale at the `start`."""
        best = self._solve(targets, start, fixed)
        for _ in range(_ROUNDS - 1):
            if not (self._plain.is_real.any() and self._inside(best[1])):
                break
            best, before = min(best, self._solve(targets, best[1], fixed), key=lambda outcome: outcome[0]), best
            if best[0] > before[0] - 1.0:
                break
        return best

    def _inside(self, numbers: np.ndarray) -> bool:
        return bool(((numbers > self._plain.low) & (numbers < self._plain.high)).all())

    def _values(self, numbers: np.ndarray) -> list[np.ndarray]:
        return self._link.by_block(self._link.outputs_of(numbers[None])[0])

    def _fault(self, numbers: np.ndarray) -> str | None:
        """Say why a climb cannot start at these `numbers`, or return None if it can."""
        if not self._inside(numbers):
            return "A variable is at the end of its range."
        try:
            for block, values in zip(self._link.blocks, self._values(numbers), strict=True):
                valid_start(block.series, values)
        except InvalidLaw as problem:
            return str(problem)
        return None

    def _origins(self, generator: np.random.Generator, size: float) -> list[np.ndarray]:
        """Return a plain point and PyMC's own, to search from. They are scattered, as 0 is often a saddle."""
        unknowns = self._plain
        typical = self._link.variables.typical[self._link.used]
        shift = generator.standard_normal(len(unknowns)) * size
        plain = unknowns.outward(np.exp(shift))
        inside = (typical > unknowns.low) & (typical < unknowns.high) & (np.abs(typical) < 1e100)
        return [plain, np.where(inside, typical + shift * unknowns.is_real, plain)]

    def _best(self, targets: list[np.ndarray], origins: list[np.ndarray], given: np.ndarray) -> np.ndarray:
        fixed = ~np.isnan(given)
        with np.errstate(all="ignore"):
            outcomes = [self._search(targets, np.where(fixed, given, origin), fixed) for origin in origins]
        return min(outcomes, key=lambda outcome: (self._fault(outcome[1]) is not None, round(outcome[0], 1)))[1]

    def seeds(self) -> np.ndarray:
        """Return a start for each chain, and settle the link's unknowns near the first."""
        given = self._given
        generator = self._seed.child("chains").generator()
        targets = [aim.values for aim in self._aims]
        for scatter in [1e-4] + [1.0] * _RETRIES:
            first = self._best(targets, self._origins(generator, scatter), given[0])
            if (fault := self._fault(first)) is None:
                break
        else:
            raise ModelError(f"No valid start was found. {fault} Or pass other `initvals`.")
        starts = [first]
        for k in range(1, self._chains):
            chain_values = given[k] if len(given) > 1 else np.full(len(first), np.nan)
            shifts = [np.linalg.solve(aim.root, generator.standard_normal(len(aim.root))) for aim in self._aims]
            shifts = [shift * min(_SCATTER, _WIDEST / np.abs(shift).max()) for shift in shifts]
            scattered = [target * np.exp(shift) for target, shift in zip(targets, shifts, strict=True)]
            start = self._best(scattered, self._origins(generator, 1.0)[:1], chain_values)
            with np.errstate(all="ignore"):
                far, near = ((self._distance(scattered)(point) ** 2).sum() for point in (start, first))
            if self._fault(start) is not None or far > near + 1.0:  # the search was lost
                start = self._best(scattered, [first], chain_values)
            if (fault := self._fault(start)) is not None and not np.isnan(chain_values).all():
                raise ModelError(f"The `initvals` of chain {k + 1} are no valid start. {fault}")
            starts.append(start if fault is None else first)
        settle(self._link, first)
        unknowns = self._link.unknowns
        return unknowns.inward(np.array([start if unknowns.allows(start) else first for start in starts]), "a start")

    def phase_one(self, seeds: np.ndarray) -> np.ndarray:
        return seeds  # they were solved for from rough fits

    def safer(self, starts: np.ndarray) -> None:
        return None

    def hills(self) -> list[Hill]:
        return []

    def rivals(self, values: np.ndarray) -> list[np.ndarray]:
        """Return points at which a block's approximation suspects another optimum than that at `values`."""
        unknowns = self._link.unknowns
        numbers = unknowns.outward(values)
        targets = self._values(numbers)
        points = []
        for k, aim in enumerate(self._aims):
            names = self._link.blocks[k].series.parameters.names
            for rival in [] if aim.alone is None else aim.alone.rivals(targets[k]):
                # Blocks of the same network may share these rates, so they are all moved alike.
                moved = [
                    target * rival / targets[k] if block.series.parameters.names == names else target
                    for block, target in zip(self._link.blocks, targets, strict=True)
                ]
                points.append(self._best(moved, [numbers], np.full(len(numbers), np.nan)))
            if len(points) >= _MOST_RIVALS:
                break
        valid = [point for point in points if self._fault(point) is None][:_MOST_RIVALS]
        return [unknowns.inward(point, "a start") for point in valid if unknowns.allows(point)]
