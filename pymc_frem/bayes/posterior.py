"""A result of `pm.sample` with its model, in the form in which the verbs read a fit."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_frem._errors import ModelError
from pymc_frem._workers import Seed
from pymc_frem.bayes.design import Design
from pymc_frem.bayes.graphs import design_of, rates_in, rates_of, srns_of
from pymc_frem.data.series import Series
from pymc_frem.results.record import record_of, srns_in
from pymc_frem.results.stored import Fitted, Part

_MOST_DRAWS = 4000  # evenly spaced
_ROUNDING = 1e-9  # of the widest direction of the draws, below which they do not vary


class _Group(NamedTuple):
    """Paths of one SRN that have the same rates in every draw."""

    srn: str
    design: Design
    series: Series
    intervals: np.ndarray
    draws: np.ndarray  # (n, parameters) of the values


def _refuse_other_data(result: Any, name: str, design: Design) -> None:
    recorded = srns_in(result)
    if name not in recorded:
        if recorded:
            raise ModelError(f"This is not the model that was sampled: the result has no SRN {name!r}.")
    elif not recorded[name][1].replaced and recorded[name][1].measured != record_of(design.series).measured:
        raise ModelError(f"This is not the model that was sampled: its SRN {name!r} has other data.")


class Posterior(Fitted):
    """The parts are at the medians of the draws."""

    def __init__(self, result: Any, model: Any, most: int = _MOST_DRAWS) -> None:
        self._groups: list[_Group] = []
        first = 0
        for srn in srns_of(model):
            design = design_of(srn, model)
            _refuse_other_data(result, srn.name, design)
            whole = design.series
            draws = rates_in(result, rates_of(srn), model, whole.parameters, "result", most)
            alike: dict[bytes, list[int]] = {}
            for path in range(len(whole.labels)):
                alike.setdefault(draws[:, path].tobytes() if draws.shape[1] > 1 else b"", []).append(path)
            for paths in alike.values():
                series = whole if len(alike) == 1 else whole.take(np.array(paths))
                intervals = first + np.flatnonzero(np.isin(whole.path[whole.ends], paths))
                self._groups.append(_Group(srn.name, design, series, intervals, draws[:, paths[0] % draws.shape[1]]))
            first += len(whole.ends)
        self._size = max(len(group.draws) for group in self._groups)

    def _draws(self, group: _Group) -> np.ndarray:
        """Rates that are plain numbers have a single draw."""
        return np.broadcast_to(group.draws, (self._size, group.draws.shape[1]))

    @cached_property
    def parts(self) -> list[Part]:
        """The unknowns behind each `jacobian` are the directions in which the draws vary, each of variance 1."""
        logs = np.log(np.hstack([self._draws(group) for group in self._groups]).clip(1e-300))
        _, sizes, axes = np.linalg.svd((logs - logs.mean(axis=0)) / self._size**0.5, full_matrices=False)
        root = (axes.T * sizes)[:, sizes > _ROUNDING * max(sizes.max(initial=0.0), 1.0)]
        by_group = np.split(root, np.cumsum([group.draws.shape[1] for group in self._groups])[:-1])
        return [
            Part(
                srn=group.srn,
                network=group.design.network,
                series=group.series,
                values=np.median(group.draws, axis=0),
                jacobian=jacobian,
                intervals=group.intervals,
                all_paths=len(group.design.series.labels),
                number=k,
            )
            for k, (group, jacobian) in enumerate(zip(self._groups, by_group, strict=True))
        ]

    def points(self, count: int, seed: Seed) -> list[np.ndarray]:
        picks = np.resize(seed.generator().permutation(self._size), count)
        return [self._draws(group)[picks] for group in self._groups]

    def numbers(self) -> list[np.ndarray]:
        """Return all draws of each part's parameters, on the user's scale."""
        return [group.series.parameters.outward(self._draws(group)) for group in self._groups]
