"""What to say of a parameter that shapes a law, when it ends at the edge of its range or loses its effect."""

from collections.abc import Sequence

import numpy as np

from pymc_frem.data.probes import Probes
from pymc_frem.data.series import Series
from pymc_frem.estimation.ascent import upper_bound
from pymc_frem.estimation.geometry import edge_side
from pymc_frem.estimation.run import Run
from pymc_frem.likelihood.engine import Engine
from pymc_frem.network.declarations import range_text

_JUST_BELOW = 0.01  # of a parameter's usual number, at which a law is tried on the other side of 0


def _may_be_negative(series: Series, numbers: np.ndarray, p: int) -> bool:
    """Tell whether every law would still be valid, where the data are, with parameter p just below 0."""
    parameters, probes = series.parameters, Probes(series)
    below = -_JUST_BELOW * parameters.outward(parameters.usual)[p]
    given = dict(zip(parameters.names, numbers, strict=True)) | {parameters.names[p]: below}
    return all(probes.slopes(j, parameters.names[p], given)[1] for j in range(len(parameters.laws)))


def shapes_at_edges(run: Run, likelihood: Engine, names: Sequence[str]) -> dict[int, tuple[float, float, float]]:
    """Return the estimate and the interval of each such parameter, as values, and tell the run's user."""
    optimum, parameters, found = run.optimum, run.target.unknowns, {}
    assert optimum is not None
    shape, here = optimum.geometry, optimum.geometry.evaluation
    stuck, ends = np.flatnonzero(shape.at_zero & parameters.is_shape).tolist(), parameters.outward(optimum.estimate)
    for p in stuck:
        name, upwards, bound = names[p], edge_side(here)[p] > 0, np.inf
        if shape.at_edge[p]:
            run.show(f"bound for {name}")
            work = max(likelihood.remaining, here.contributions.work.sum()) / len(stuck)
            bound = upper_bound(likelihood.fork(work), optimum, p, [])
        if bound in (0.0, np.inf):
            found[p] = np.nan, 0.0, np.inf
            run.problems.append(
                f"The data do not determine {name}: with the other estimates as they are, it has no effect. Make it a "
                "constant, or simplify its law."
            )
            continue
        interval = (bound, np.inf) if upwards else (0.0, bound)
        limit = (
            f"its 95% {'lower' if upwards else 'upper'} bound is {parameters.outward(np.full(len(ends), bound))[p]:.3g}"
        )
        if not np.isfinite(ends[p]):
            found[p] = np.nan, *interval
            run.problems.append(
                f"The likelihood keeps rising as {name} runs to {ends[p]}, so it has no estimate; {limit}. Make it a "
                "constant, or simplify its law."
            )
            continue
        found[p], numbers = (optimum.estimate[p], *interval), parameters.outward(optimum.values)
        hint = f" A negative value would give a valid law too. To allow one, declare `{name} in (-inf, inf)`."
        run.notes.append(
            f"The data are best explained if {name} is {ends[p]:g}, the edge of its range "
            f"{range_text((parameters.low[p], parameters.high[p]))}. It has no standard error; {limit}."
            + (
                hint
                if ends[p] == 0
                and not upwards
                and parameters.in_laws[p]
                and _may_be_negative(run.target.blocks[0], numbers, p)
                else ""
            )
        )
    return found
