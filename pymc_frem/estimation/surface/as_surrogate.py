"""A surface in the form that samplers take: a graph for each piece, with its error and a falling tail."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_frem.data.pieces.terms import Terms
from pymc_frem.estimation.surface.regression import Surface, Values, piece_coefficients
from pymc_frem.estimation.surface.rounds import Rounds
from pymc_frem.likelihood.surrogate.polynomial import TEMPERING, Frame, Surrogate

_COVERED = 0.995  # the share of a tempered cloud that lies within the ellipsoid


@dataclass(frozen=True, eq=False)
class ChartFrame(Frame):
    """A frame whose parameters are straightened as in a `Chart`, and not by powers."""

    knees: np.ndarray

    def _straightened(self, off: Any, xp: Any) -> Any:
        return xp.tanh((off + self.centre - self.knees) / 2)


def as_surrogate(surface: Surface, rounds: Rounds, cloud: np.ndarray, terms: Terms, pick: np.ndarray) -> Surrogate:
    """Convert a surface over a tempered `cloud`. Its parameters are those that `pick` (all, its own) picks."""
    chart = surface.chart
    unit = TEMPERING**0.5  # a chart's cloud has the variance 1, and in a frame the density itself has
    # Past the points that were checked a polynomial often rises again, and a sampler would be caught there.
    radius = min(np.quantile(np.linalg.norm(chart.of(cloud), axis=1), _COVERED), chart.radius)
    frame = ChartFrame(
        free=pick,
        power=np.ones(len(chart.knees)),
        centre=np.median(cloud, axis=0)[None],
        spread=cloud.std(axis=0)[None],
        mean=chart.mean[None],
        whitening=chart.whitening[None] / unit,
        radius=np.array([radius / unit]),
        knees=chart.knees,
    )
    scale = unit ** surface.terms.picks.sum(axis=(0, 1))
    count = terms.problem.count
    values = Values.stack(rounds.values)
    by_piece = rounds.engine.leaps.by_piece(terms, values.by_sequence)
    pieces = piece_coefficients(surface, values, by_piece, count) * scale
    covariance = surface.covariance * np.outer(scale, scale)
    return Surrogate(
        frame=frame,
        monomials=surface.terms,
        pieces=pieces,
        totals=surface.coefficients[None] * scale,
        row=terms.row,
        share=np.full(len(count), 1 / count.sum()),
        typical=np.median(surface.terms.at(chart.of(cloud)), axis=0)[None] * scale,
        covariance=np.array([[covariance], [0 * covariance]]),
        misfit=np.zeros(1),
        cut_off=0.0,
    )
