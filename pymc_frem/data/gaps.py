"""Covariates that are missing on some rows. That does no harm where no law can read them."""

from dataclasses import replace

import numpy as np

from pymc_frem.data.feasibility.reachability import can_switch_on
from pymc_frem.data.observations import Observations
from pymc_frem.data.stages.panel import Panel
from pymc_frem.data.starts.first_rows import Lines
from pymc_frem.network.covariates import refuse_missing
from pymc_frem.network.expression import names
from pymc_frem.network.kinetics import Kinetics
from pymc_frem.network.network import ReactionNetwork


def _may_fire(kinetics: Kinetics, panel: Panel | None, lines: Lines, exact: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Mask the reactions (rows, reactions) that may fire after each of some `rows`, erring to True."""
    live = kinetics.forward.scale != 0
    if panel is not None:
        size = len(panel.timed)
        step = np.eye(size, dtype=bool)
        step[*panel.moves[:, live]] = True
        reachable = panel.allowed[panel.code[rows]] @ np.linalg.matrix_power(step, size)
        return reachable[:, panel.moves[0]] & live
    may_fire = np.tile(live, (len(rows), 1))
    known = exact[rows].all(axis=1)
    states, which = np.unique(lines.values[rows[known]], axis=0, return_inverse=True)
    if len(states):
        may_fire[known] = np.array([can_switch_on(kinetics, state, live) for state in states])[which.ravel()]
    return may_fire


def without_gaps(
    network: ReactionNetwork,
    seen: Observations,
    kinetics: Kinetics,
    lines: Lines,
    exact: np.ndarray,
    panel: Panel | None,
) -> Lines:
    """Refuse a missing covariate that a law may read, and carry each path's nearest value into the other gaps."""
    import pandas as pd

    if not (missing := np.isnan(lines.covariates)).any():
        return lines
    read = np.append((np.diff(lines.path) == 0) & (np.diff(lines.time) > 0), False)
    read[:-1] |= False if panel is None else panel.arrival[1:]
    read[lines.heads] |= seen._stationary  # whose law reads them too
    rows = np.flatnonzero(missing.any(axis=1) & read)
    covariates = list(network._declared.covariates)
    reads = np.array([[name in names(law) for name in covariates] for law in network._parameters.laws])
    needed = missing[rows] & (_may_fire(kinetics, panel, lines, exact, rows) @ reads)
    for name, is_needed in zip(covariates, needed.T, strict=True):
        in_table = rows[is_needed] + (
            lines.rows[rows[is_needed]] < 0
        )  # a start at `t0` has the covariates of the row after it
        refuse_missing(seen._table, seen._columns[name], lines.rows[in_table])
    carried = pd.DataFrame(lines.covariates).groupby(lines.path).ffill()
    return replace(lines, covariates=carried.bfill().ffill().fillna(0.0).to_numpy(copy=True))
