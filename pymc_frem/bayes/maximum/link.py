"""The map from a model's variables to all that its likelihood needs, with two derivatives.

The data fall into *blocks*: the paths of one SRN that always have the same rates. The map's *outputs* are the logs of
each block's values, one block after another, and then the log-probabilities of the other observed variables.
Derivatives are finite differences, so that any operation may lie between. They are exact for a log-linear map.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_frem._errors import InvalidLaw, ModelError
from pymc_frem._workers import Seed
from pymc_frem.bayes.design import Design
from pymc_frem.bayes.graphs import design_of, rates_of, srns_of
from pymc_frem.bayes.maximum.expressions import Expressions
from pymc_frem.bayes.maximum.variables import Unknowns, Variables
from pymc_frem.bayes.reduction import with_numbers
from pymc_frem.data.pieces.problem import pose
from pymc_frem.data.series import Series
from pymc_frem.likelihood.chained import Local
from pymc_frem.network.declarations import range_text
from pymc_frem.network.laws.parameters import Parameters
from pymc_frem.network.network import ReactionNetwork

_TRIALS = (1e-6, 1e-4, 1e-2, 0.3, 1.0, 1.0, 3.0, 3.0)  # the scatter of trial points; large ones may overflow
_PROBE = 1e-7  # in a log value, to see how long a step may be
_STEEPEST = 1e4  # a slope of a log rate that shows it to be a difference of nearly equal terms, about to reach 0
_OFF = 1e-30  # stands for a rate of 0 where an engine must have that parameter
_STEP = 5e-4  # in an output; rounding and truncation then both leave about 1e-8 in a second derivative


@dataclass(frozen=True)
class Block:
    """Some paths of an SRN, with the rates that never vary written into their network."""

    srn: str
    network: ReactionNetwork
    series: Series
    whole: Series  # all paths of the SRN, in this block's network
    rows: np.ndarray  # of that
    places: np.ndarray  # of its parameters, among the entries of all SRNs' rates
    outputs: slice
    still: bool  # none of its rates varies


def of_paths(series: Series, paths: np.ndarray) -> tuple[Series, np.ndarray]:
    """Return the series of some paths, and the rows that it keeps."""
    return series.take(paths), np.flatnonzero(np.isin(series.path, paths))


class Link:
    """The map for one model. `given` has a number or NaN for each entry, and says where to look at the map first.

    The `unknowns` are the entries that are `used`. The rest belong to no path, and are NaN throughout.
    """

    def __init__(self, variables: Variables, given: np.ndarray) -> None:
        self.model = model = variables.model
        self.variables = variables
        self.srns = srns_of(model)
        self.designs = [design_of(srn, model) for srn in self.srns]
        self._rates = Expressions(model, variables.free, variables.shapes, [rates_of(srn) for srn in self.srns])
        self._terms = Expressions(model, variables.free, variables.shapes, [], variables.terms)
        every = Unknowns(variables.labels, variables.ranges)
        inside = (variables.typical > every.low) & (variables.typical < every.high)
        plain = np.where(np.isnan(given), every.outward(every.usual), given)
        centres = [every.scaled(at, np.ones(len(every))) for at in (plain, np.where(inside, variables.typical, plain))]
        normal = np.random.default_rng(0).standard_normal
        points = [at.outward(at.usual * np.exp(size * normal(len(every)))) for at in centres for size in _TRIALS]
        valid = [rates for point in points if (rates := self._rates(point)) is not None]
        if not valid:
            raise ModelError("The rates cannot be computed at any point that was tried. Pass `initvals`.")
        self.blocks: list[Block] = []
        firsts = np.cumsum([0, *(matrix.size for matrix in valid[0])])
        self._same = np.arange(firsts[-1])  # an entry of the rates that each must equal
        self.constants = np.full(len(self._same), np.nan)  # or the number that it must be
        self._seen = np.zeros(len(self._same), bool)  # its path has an interval
        for k, srn in enumerate(self.srns):
            self._add_blocks(srn, self.designs[k], np.array([rates[k] for rates in valid]), firsts[k])
        self.size = self.blocks[-1].outputs.stop  # the outputs that are rates
        self.used = self._used(points)
        names = np.array(variables.labels)[self.used].tolist()
        self.unknowns: Parameters = Unknowns(names, variables.ranges[self.used])
        self._linked = np.eye(len(self.unknowns), dtype=bool)  # the pairs that have been seen to share an output

    def _add_blocks(self, srn: Any, design: Design, tried: np.ndarray, first: int) -> None:
        """Group an SRN's paths by their rates (trials, 1 or paths, parameters) at the trial points."""
        width = tried.shape[2]
        whole = design.series
        known = np.isfinite(tried)
        lowest = np.where(known, tried, np.inf).min(axis=0)
        highest = np.where(known, tried, -np.inf).max(axis=0)
        fixed = np.where((lowest == highest) & (known.sum(axis=0) > 1), lowest, np.nan)
        groups: dict[bytes, list[int]] = {}
        for path in np.unique(whole.path[whole.ends]).tolist():
            groups.setdefault(tried[:, path % tried.shape[1]].tobytes(), []).append(path)
        smaller: dict[bytes, tuple[ReactionNetwork, Series]] = {}
        parameters = whole.parameters
        for paths in map(np.array, groups.values()):
            places = first + (paths % tried.shape[1])[:, None] * width + np.arange(width)
            numbers = fixed[paths[0] % tried.shape[1]].copy()
            parameters.check(numbers, f"rates of {srn.name}")
            if still := not np.isnan(numbers).any():  # an engine needs a parameter, even if the fit never moves it
                off = with_numbers(design.network, whole, numbers)[1]
                pose(of_paths(off, paths)[0])  # which refuses data that these rates rule out
                numbers[np.argmax((numbers > parameters.low) & (numbers < parameters.high))] = np.nan
            if (key := numbers.tobytes()) not in smaller:
                smaller[key] = with_numbers(design.network, whole, numbers)
            network, all_paths = smaller[key]
            series, rows = of_paths(all_paths, paths)
            self._same[places] = places[0]
            self.constants[places] = numbers
            self._seen[places] = True
            estimated = places[0, [parameters.names.index(name) for name in series.parameters.names]]
            start = self.blocks[-1].outputs.stop if self.blocks else 0
            outputs = slice(start, start + len(estimated))
            self.blocks.append(Block(srn.name, network, series, all_paths, rows, estimated, outputs, still))

    @property
    def places(self) -> list[slice]:
        """Each block's part of the outputs."""
        return [block.outputs for block in self.blocks]

    def _raw(self, entries: np.ndarray) -> np.ndarray | None:
        """Return the entries of all SRNs' rates and then the other log-probabilities, or None if there are none."""
        rates = self._rates(entries)
        terms = self._terms(entries)
        return None if rates is None or terms is None else np.concatenate([array.ravel() for array in (*rates, *terms)])

    def _used(self, points: list[np.ndarray]) -> np.ndarray:
        """Find the entries of vectors that matter: those that leave a trace when they are NaN."""
        used = np.ones(len(points[0]), bool)
        for point in points:
            if (here := self._raw(point)) is not None and np.isfinite(here).all():
                seen = np.append(self._seen, np.ones(len(here) - len(self._seen), bool))
                for p in np.flatnonzero(np.bincount(self.variables.owner)[self.variables.owner] > 1).tolist():
                    there = self._raw(np.where(np.arange(len(point)) == p, np.nan, point))
                    used[p] = there is None or not np.array_equal(here[seen], there[seen])
                break
        return used | ~used.any()

    def entries(self, numbers: np.ndarray) -> np.ndarray:
        """Spread `numbers` (..., unknowns) over all entries of the variables."""
        entries = np.full((*numbers.shape[:-1], len(self.used)), np.nan)
        entries[..., self.used] = numbers
        return entries

    def rates(self, numbers: np.ndarray) -> np.ndarray:
        """Return the blocks' rates end to end, on the user's scale and unchecked."""
        if (matrices := self._rates(self.entries(numbers))) is None:
            return np.full(self.size, np.nan)
        places = np.concatenate([block.places for block in self.blocks])
        return np.concatenate([matrix.ravel() for matrix in matrices])[places]

    def at_draws(self, entries: np.ndarray) -> tuple[list[np.ndarray] | None, list[np.ndarray] | None]:
        """Return each SRN's rates, and the other log-probabilities, at the rows of `entries`. See `at_each`."""
        return self._rates.at_each(entries, None), self._terms.at_each(entries, -np.inf)

    def other_logp(self, numbers: np.ndarray) -> float:
        """Return the log-likelihood of the other observed variables."""
        logps = self._terms(self.entries(numbers))
        return -np.inf if logps is None else float(sum(logp.sum() for logp in logps))

    def outputs(self, logs: np.ndarray) -> np.ndarray:
        """Return the outputs (points, outputs) at the `logs` (points, unknowns), or raise InvalidLaw."""
        with np.errstate(over="ignore"):
            return self.outputs_of(self.unknowns.outward(np.exp(logs)))

    def outputs_of(self, numbers: np.ndarray) -> np.ndarray:
        """The same at `numbers` on the user's scale."""
        rows = [self._raw(point) for point in self.entries(numbers)]
        names = " or ".join(repr(term.name) for term in self.variables.terms)
        if any(row is None for row in rows):
            raise InvalidLaw(f"A parameter of {names or 'an expression'} leaves its range.")
        rates, terms = np.split(np.array(rows), [len(self._same)], axis=1)
        if not np.isfinite(terms).all():
            raise InvalidLaw(f"The data of {names} have no finite log-probability there.")
        logs = [self._logs(block, rates[:, block.places]) for block in self.blocks]
        expected = np.where(np.isnan(self.constants), rates[:, self._same], self.constants)
        if not np.allclose(rates[:, self._seen], expected[:, self._seen], rtol=1e-9, atol=0.0):
            raise ModelError(
                "A rate that was constant, or equal between paths, at all points that were tried first is not so at "
                "another, as may happen with a threshold. Pass `initvals` near the answer."
            )
        return np.hstack([*logs, terms])

    def by_block(self, outputs: np.ndarray) -> list[np.ndarray]:
        """Return the values of each block's parameters, from the `outputs` at a point."""
        return [np.exp(outputs[block.outputs]) for block in self.blocks]

    def _logs(self, block: Block, rates: np.ndarray) -> np.ndarray:
        parameters = block.series.parameters
        rates = rates + _OFF * block.still
        if parameters.allows(rates) and (rates > parameters.low).all():
            return np.log(parameters.inward(rates, "rates"))
        outside = ~((rates > parameters.low) & (rates <= parameters.high))
        k, p = np.unravel_index(np.where(outside, np.inf, np.abs(rates - parameters.centre)).argmax(), rates.shape)
        raise self._invalid(block, int(p), f"is {rates[k, p]:.3g}")

    def _invalid(self, block: Block, p: int, fault: str) -> InvalidLaw:
        parameters = block.series.parameters
        path = f" for path {block.series.labels[0]}" * (sum(other.srn == block.srn for other in self.blocks) > 1)
        return InvalidLaw(
            f"The rate {parameters.names[p]!r} of {block.srn!r} {fault}{path}, and must lie inside "
            f"{range_text((parameters.low[p], parameters.high[p]))}. Choose variables whose ranges keep it there."
        )

    def with_data(self, blocks: Sequence[Series]) -> Self:
        """Return the link for other data in each block, in which weighted paths may have been written out."""
        other = copy.copy(self)
        pairs = zip(self.blocks, blocks, strict=True)
        other.blocks = [replace(block, series=series, rows=np.arange(len(series.time))) for block, series in pairs]
        return other

    def with_new_terms(self, numbers: np.ndarray, count: int, seed: Seed) -> list[Self]:
        """Return so many links, each with new data for the other observed variables, drawn at these `numbers`."""
        inputs = [*map(rates_of, self.srns), *(given for term in self.variables.terms for given in term.owner.inputs)]
        reached = ancestors(inputs, blockers=self.model.basic_RVs)
        if read := [variable.name for variable in reached if variable in self.model.observed_RVs]:
            raise ModelError(f"New data cannot be simulated, as the model reads those of {read[0]!r} as an input.")
        links = []
        for data in self._terms.draw(self.entries(numbers), count, seed):
            links.append(other := copy.copy(self))
            other._terms = self._terms.with_data(data)
        return links

    def slopes(self, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the outputs, each unknown's step, and the changes (unknowns, outputs) that it makes up and down."""
        unit = np.eye(len(logs))
        here, *probed = self.outputs(logs + _PROBE * np.vstack([0 * logs, unit]))
        steps = _STEP / np.maximum(np.abs(np.array(probed) - here)[:, : self.size].max(axis=1) / _PROBE, 1.0)
        up, down = np.split(self.outputs(logs + np.vstack([unit * steps, -unit * steps])) - here, 2)
        return here, steps, up, down

    def jacobian(self, logs: np.ndarray) -> np.ndarray:
        _, steps, up, down = self.slopes(logs)
        touched = ((up != 0) | (down != 0)).astype(float)
        self._linked |= touched @ touched.T > 0
        return (up - down).T / (2 * steps)

    def at(self, values: np.ndarray) -> Local:
        """Return the outputs and their derivatives at the unknowns' `values`."""
        here, steps, up, down = self.slopes(logs := np.log(values))
        if steps.min() < _STEP / _STEEPEST:
            k = int(np.abs(up[steps.argmin(), : self.size]).argmax())
            block = next(other for other in self.blocks if k < other.outputs.stop)
            raise self._invalid(block, k - block.outputs.start, "runs to the end of its range")
        touched = ((up != 0) | (down != 0)).astype(float)
        a, b = np.nonzero(np.triu(self._linked | (touched @ touched.T > 0), 1))
        each = np.arange(len(logs))
        bends = [(up + down) / steps[:, None] ** 2]
        if len(a):
            both = np.diag(steps)[a] + np.diag(steps)[b]
            above, below = np.split(self.outputs(logs + np.vstack([both, -both])) - here, 2)
            bends.append((above + below - (up + down)[a] - (up + down)[b]) / (2 * steps[a] * steps[b])[:, None])
        pairs = np.column_stack([np.append(each, a), np.append(each, b)])
        return Local(here, (up - down).T / (2 * steps), pairs, np.vstack(bends))
