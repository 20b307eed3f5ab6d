"""The series of a column of stages. It answers what any series is asked, from its `panel` in place of counts."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from pymc_frem._errors import DataError
from pymc_frem.data.series.record import Cells, Series
from pymc_frem.data.stages.panel import EMPTY, Panel


@dataclass(frozen=True, eq=False)
class StageSeries(Series):
    """Each path is one individual. `values` has counts only where the stage is certain."""

    panel: Panel = field(kw_only=True)

    @cached_property
    def individuals(self) -> Panel:
        return self.panel

    @property
    def column(self) -> str:
        """The table's name for the stages."""
        assert self.source._staging is not None
        return self.source._staging.column

    @property
    def recorded(self) -> np.ndarray:
        return self.panel.code != EMPTY

    @property
    def fully_counted(self) -> bool:
        return False

    @property
    def arrivals(self) -> float:
        return float(self.weight @ self.panel.arrival)

    @property
    def timed_reactions(self) -> np.ndarray:
        return self.panel.timed[self.panel.moves[1]]

    def refuse_paths(self) -> None:
        if self.panel.timed.any() or not self.known.all():
            raise DataError(
                "Simulated paths cannot be joined to stages that are timed exactly, censored, missing or misread. "
                "Leave out `method`, `phase_one`, `meeting` and `paths`: the default is exact for such data."
            )

    def guessed_counts(self) -> np.ndarray:
        return np.nan_to_num(self.values, nan=1.0)  # any stage may hold the individual

    def row_keys(self) -> list[np.ndarray]:
        first_stage = np.where(self.exact, self.values, self.panel.first[self.path])
        return [self.panel.code, self.panel.arrival, self.covariates, first_stage]

    def table_columns(self) -> dict[str, np.ndarray]:
        return {self.column: np.array([*self.panel.labels, ""])[self.panel.code]}

    def cells(self) -> Cells:
        """A label is written as the stages that it stands for, doubled for an arrival."""
        panel = self.panel
        used = panel.members[np.unique(panel.code[self.recorded])]
        distinct = np.unique(used, axis=1, return_index=True)[1]  # a model may split a stage that the data do not
        shown = panel.members[panel.code][:, distinct[used[:, distinct].any(axis=0)]]
        numbers = shown * (1.0 + panel.arrival[:, None])
        filled = np.broadcast_to(self.recorded[:, None], numbers.shape)
        at_start = filled & self._at_start[:, None]
        is_head = self.is_head[:, None]
        # The chances of a first stage that may be misread explain a further row at its time.
        opening = at_start & (is_head | self.known[self.heads][self.path, None])
        return Cells(numbers, filled, at_start & is_head, opening, int(self.weight @ self.recorded))

    def take(self, paths: np.ndarray) -> Self:
        return replace(super().take(paths), panel=self.panel.take(self._rows_of(paths), paths))

    def _words_for(self, row: int) -> list[str]:
        return [self.panel.labels[self.panel.code[row]]] if self.recorded[row] else []
