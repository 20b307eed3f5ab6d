"""The chains of a fit whose likelihood has no Monte Carlo error.

The first chain takes Newton's steps to an optimum. The others then climb side by side, in the lanes of one solution,
by the quasi-Newton method BFGS from the curvature found there. So they cost far less than the first. One that does not
arrive at the same optimum gets Newton's steps of its own, and may end at another.
"""

from contextlib import suppress

import numpy as np

from pymc_frem._errors import InvalidLaw, RuledOut
from pymc_frem._rows import even_sample
from pymc_frem.estimation.ascent import Optimum, ascend
from pymc_frem.estimation.optima import distinct, errors_apart, leads_to
from pymc_frem.estimation.r_hat import LEAST_ITERATES, judged, r_hat
from pymc_frem.estimation.run import Run
from pymc_frem.kernels.lanes import QUAD
from pymc_frem.likelihood.choice import Combined
from pymc_frem.likelihood.stages.engine import Stages
from pymc_frem.likelihood.states.engine import MasterEquation

_MOST_STEPS = 12  # of BFGS; a chain that needs more is not within the optimum's reach
_ARRIVED = 0.03  # standard errors; a chain whose next step is shorter has arrived
_NARROW = 1e-4  # of the information in whole paths, that the data keep along a ridge
_HIGH = 1.1  # an R-hat from which the chains are measured against the standard errors
_MUCH = 0.5  # in log-likelihood: the fall at one standard error
_LONGEST_STEP = 1.5  # in a log parameter


def _follow(
    states: Combined | MasterEquation | Stages, top: Optimum, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The iterates (steps, chains, parameters) from up to QUAD `starts`, and the mask of chains that reach `top`."""
    shape, chains = top.geometry, len(starts)
    inverse = np.repeat(shape.covariance[None], chains, axis=0)
    logs = np.where(shape.at_zero, np.log(top.values), np.log(starts))
    value, score, lost = states.slopes(np.exp(logs))
    trace: list[np.ndarray] = []
    trust = np.ones(chains)
    for _ in range(_MOST_STEPS):
        step = np.nan_to_num(np.einsum("cab,cb->ca", inverse, score))
        gain = np.einsum("ca,ca->c", step, score)
        step *= (trust / np.maximum(1.0, shape.evaluation.size_of(step.T) / _LONGEST_STEP))[:, None]
        if len(trace) >= LEAST_ITERATES - 1 and (gain < _ARRIVED**2).all():
            trace.append(logs + step)
            break
        there, slope, _ = states.slopes(np.exp(logs + step))
        rose = there >= value - 1e-9
        for c in np.flatnonzero(rose).tolist():
            change = score[c] - slope[c]
            if (bend := change @ step[c]) > 1e-12:
                across = np.eye(len(change)) - np.outer(step[c], change) / bend
                inverse[c] = across @ inverse[c] @ across.T + np.outer(step[c], step[c]) / bend
        logs[rose], value[rose], score[rose] = (logs + step)[rose], there[rose], slope[rose]
        trust = np.where(rose, np.minimum(1.0, 3 * trust), trust / 3)
        trace.append(logs.copy())
    near = np.array([shape.flat.any() or errors_apart(top, np.exp(row)) < 1.0 for row in trace[-1]])
    # Where the first chain's sets lose much, their edge would lead any chain back to `top`.
    return np.exp(trace), near & (lost < _MUCH) & (np.abs(value - top.loglik) < _MUCH)


def _in_errors(trace: np.ndarray, top: Optimum) -> np.ndarray:
    """R-hat with the estimate's variance in place of a chain's own, which is next to nothing once it stands still."""
    between = np.log(np.maximum(trace[:, -1], 1e-300)).var(axis=0, ddof=int(len(trace) > 1))
    se = top.geometry.se
    return np.sqrt(1.0 + np.divide(between, se**2, out=np.full(len(se), np.inf), where=se > 0))


def run_newton(run: Run, likelihood: Combined | MasterEquation | Stages, tolerance: float) -> bool:
    """Run the chains. Returns False, with nothing done, if the likelihood turned to paths on the first one's way."""
    traces: list[list[np.ndarray]] = [[] for _ in run.starts]
    optima: list[Optimum] = []

    def climb(k: int, start: np.ndarray) -> Optimum:
        def watch(optimum: Optimum) -> bool:
            traces[k].append(optimum.values)
            run.leader = max([*optima, optimum], key=lambda top: top.loglik).values
            run.show(f"chain {k + 1}, step {len(traces[k])}")
            return leads_to(optimum, optima) or not (k or likelihood.exact)

        return ascend(likelihood, start, tolerance, watch=watch)

    first = climb(0, run.starts[0])
    if not likelihood.exact:
        return False
    optima.append(first)
    found, points, strays = first.geometry.evaluation.contributions.found.all(), [first.values, *run.starts[1:]], []
    # BFGS in the logs would only step off a ridge that large counts make so narrow, and there Newton's steps are cheap.
    narrow = first.geometry.evaluation.sharp and first.geometry.held.min(initial=1.0) < _NARROW
    for low in range(0, len(points) if len(points) > 1 else 0, QUAD):
        chains = range(low, min(low + QUAD, len(points)))
        trace, arrived = np.empty((0, 0, 0)), np.zeros(QUAD, bool)
        if found and not narrow:
            trace, arrived = _follow(likelihood, first, np.array(points[low : low + QUAD]))
        for lane, k in enumerate(chains):
            # A chain that strays may have met the edge of the first one's sets, so it begins again.
            traces[k] += [row[lane] for row in trace] if arrived[lane] else []
            strays += [k] if k and not arrived[lane] else []
        if low == 0:
            del traces[0][max(len(trace), len(traces[0]) - len(trace) * arrived[0]) :]
    for k in strays:
        with likelihood.exploring(likelihood.remaining / 4), suppress(InvalidLaw, RuledOut):
            if not leads_to(optimum := climb(k, run.starts[k]), optima):
                optima.append(optimum)
    traces = [trace or [start] for trace, start in zip(traces, run.starts, strict=True)]
    # The first chain crawls to an edge at which the others begin. R-hat would see only their standing still meanwhile.
    if first.geometry.at_zero.any() and len(traces) > 1:
        traces[0] = [traces[0][k] for k in even_sample(len(traces[0]), max(2, *map(len, traces[1:])))]
    # A chain that has stopped stays where it is.
    steps = max(LEAST_ITERATES * narrow, *map(len, traces))
    run.iterates = [np.array([trace[min(k, len(trace) - 1)] for trace in traces]) for k in range(steps)]
    run.optimum, *run.others = distinct(optima)
    run.chains_agree, run.chains_split, run.r_hat = True, bool(run.others), r_hat(judged(run.trace))
    run.r_hat = np.where(run.r_hat > _HIGH, np.minimum(run.r_hat, _in_errors(run.trace, run.optimum)), run.r_hat)
    if run.optimum is not first:
        run.optimum = ascend(likelihood, run.optimum.values, tolerance)
    return True
