"""Accelerated FREM: chains climb small banks of paths to find the place, and one pooled pass sets the precision.

A bank of paths, reweighted, is a smooth function of the rates near those at which it was drawn, as in Monte Carlo
maximum likelihood (Geyer and Thompson 1992). So each iteration draws a bank and takes Newton steps on it for as long as
its weights stay even. This module runs the chains; `optima.finish` makes the last pass.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_frem._errors import InvalidLaw, RuledOut
from pymc_frem.estimation.ascent import FLOOR
from pymc_frem.estimation.geometry import Geometry
from pymc_frem.estimation.r_hat import LEAST_ITERATES, R_HAT_LIMIT, judged, r_hat
from pymc_frem.estimation.run import Run
from pymc_frem.likelihood.bridges.banks import Bank
from pymc_frem.likelihood.bridges.engine import ForwardReverse
from pymc_frem.likelihood.choice import Combined
from pymc_frem.likelihood.evaluation import Evaluation

_CHAIN_SHARE = 0.25  # of the budget; the last pass needs the rest
_MANY_RATES = 16  # beyond which that share falls, since some rate's chains always disagree by chance
_CHAIN_TOLERANCE = 0.6  # in standard errors; chains need only find the place
_BANK_NUMBERS = 3e7  # floats in one chain's bank, about 240 MB
_BANK_STEPS = 3  # on one bank; more would only fit its noise
_BOOSTS = 0.7 ** np.arange(16)  # shares of Newton's addition to the EM step, tried until one is trusted
_CAUTIOUS_RADIUS = 0.4  # in the logs, for a step that no bank can check
_MOST_GROWTH, _LEAST_SIZE = 3.0, 30.0  # of work and of effective size; below the last pass's, as chains are rough
_SETTLED_GROWTH = 1.5  # a chain that asks for less than this factor of work has about enough paths
_LOW_PLATEAU = 5.0  # the fall in log-likelihood from which a plateau is not worth a chain
_SETTLED_APART = 4  # settled iterations after which chains that still differ are at different optima
_SAME_PLACE = 3  # standard errors within which rough chains count as together


@dataclass(frozen=True)
class _Chain:
    """One chain after an iteration, with its own branch of the likelihood."""

    likelihood: Combined
    values: np.ndarray
    loglik: float = -np.inf
    se: np.ndarray | float = np.inf
    idle: np.ndarray | bool = False  # parameters that R-hat cannot judge: at 0, or undetermined
    settled: int = 0  # iterations in a row that moved within their noise and needed no more paths
    adrift: bool = False  # it sees neither a slope nor an optimum
    noise: float = 0.0  # in its `loglik`
    before: np.ndarray | None = None  # the last values at which the laws were valid


def _trusted(drawn: Evaluation, change: np.ndarray) -> bool:
    """Tell whether a bank's weights stay even: the variance of their logs follows from the score's covariance."""
    return float((drawn.contributions.covariance @ change @ change).max()) <= 1.0


def _climb_bank(likelihood: ForwardReverse, bank: Bank, first: Geometry) -> tuple[np.ndarray, float]:
    """Climb a bank within its trust region. Return the change in the log rates, and the log-likelihood there.

    The EM step needs no trust, and is the fallback.
    """
    shape, drawn = first, first.evaluation
    change, loglik = np.zeros(len(drawn.values)), drawn.value
    for turn in range(_BANK_STEPS):
        steps = (shape.step(boost=boost) for boost in _BOOSTS)
        step = next((step for step in steps if _trusted(drawn, change + step)), None)
        if step is not None and shape.in_errors(step) < 0.5 and np.abs(step).max() < 0.1:
            return change + step, loglik + shape.gain(step)
        trial = None if step is None else likelihood.reweigh(bank, drawn.values * np.exp(change + step))
        if step is None or trial is None or not trial.value > loglik:
            return change if turn else shape.step(boost=0.0), loglik
        change, loglik, shape = change + step, trial.value, Geometry.of(trial, FLOOR, np.zeros(len(step), bool))
    return change, loglik


def _climb(chain: _Chain) -> _Chain:
    """Take one iteration, or go halfway back if a law proves invalid."""
    try:
        return replace(_iterate(chain), before=chain.values)
    except (InvalidLaw, RuledOut):
        if not chain.likelihood.problem.series.parameters.is_shape.any():
            raise
        back = chain.values if chain.before is None else np.sqrt(chain.values) * np.sqrt(chain.before)
        return replace(chain, values=back, settled=0)


def _iterate(chain: _Chain) -> _Chain:
    """Take one iteration. Without a bank, as for a filter or too many paths to keep, it is a cautious Newton step."""
    likelihood, bank, allowance = chain.likelihood, None, chain.likelihood.remaining / 6
    if (bridges := likelihood.bridges) is None:
        drawn, allowance = likelihood.evaluate(chain.values), allowance / 8
    else:
        room = _BANK_NUMBERS / (4 * bridges.kinetics.channels * bridges.transitions.schedule.length.shape[1] + 5)
        with likelihood.lending():
            large = bridges.paths.sum() > 2 * room
            bank, drawn = (None, bridges.evaluate(chain.values)) if large else bridges.bank(chain.values)
        allowance = min(allowance, room * bridges.cost.mean())
    if not drawn.contributions.found.all():
        return _Chain(likelihood, chain.values)
    first = Geometry.of(drawn, FLOOR, np.zeros(len(chain.values), bool))
    if bank is not None and bridges is not None:
        change, loglik = _climb_bank(bridges, bank, first)
    else:
        change, loglik = first.step(_CAUTIOUS_RADIUS), drawn.value
    # More paths only once the noise hides the way, as they are wasted far from the optimum.
    still = bool((np.abs(first.step()) <= np.maximum(4 * first.mcse, 0.3 * first.se) + 1e-9).all())
    growth = np.inf
    if still:
        growth = likelihood.grow(drawn, first.loads(_CHAIN_TOLERANCE, np.inf), _MOST_GROWTH, allowance, _LEAST_SIZE)
    settled = chain.settled + 1 if growth < _SETTLED_GROWTH else 0
    return _Chain(
        likelihood,
        chain.values * np.exp(change),
        loglik,
        first.se,
        first.at_zero | first.undetermined,
        settled,
        still and not first.peaked,
        drawn.mcse,
    )


def run_chains(run: Run, likelihood: Combined, max_iterations: int) -> list[np.ndarray]:
    """Iterate until the chains agree. Returns a point for each group of chains, the best first."""
    likelihood.aim(np.exp(np.median(np.log(run.starts), axis=0)))
    budget = _CHAIN_SHARE * likelihood.remaining / len(run.starts) / max(1.0, run.starts.shape[1] / _MANY_RATES) ** 2
    chains = [
        _Chain(likelihood.branch(likelihood.seed.child("chain", k), budget), start)
        for k, start in enumerate(run.starts)
    ]
    strays: list[_Chain] = []
    for iteration in range(1, max_iterations + 1):
        chains = likelihood.workers.map(_climb, [(chain,) for chain in chains], local=True)
        best = max(chains, key=lambda chain: chain.loglik)
        run.iterates.append(np.array([chain.values for chain in chains]))
        run.leader, run.chain_events = best.values, sum(chain.likelihood.events for chain in chains)
        if best.loglik == -np.inf:
            break
        for k, chain in enumerate(chains):
            # A chain that finds no bridges, or is lost on a low plateau, joins the best. The plateau is tried later.
            low = chain.loglik < best.loglik - max(_LOW_PLATEAU, 4 * np.hypot(chain.noise, best.noise))
            if chain.loglik == -np.inf or (chain.adrift and chain.settled and low):
                strays += [chain] if chain.adrift else []
                chain.likelihood.adopt(best.likelihood, 0.0)
                chains[k] = _Chain(chain.likelihood, best.values)
        run.r_hat = r_hat(judged(run.trace))
        run.show_iteration()
        idle = np.any([np.broadcast_to(chain.idle, best.values.shape) for chain in chains], axis=0)
        agree = (run.r_hat <= R_HAT_LIMIT) | idle | (len(chains) == 1)
        settled = min(chain.settled for chain in chains)
        run.chains_agree = bool(agree.all()) and iteration >= LEAST_ITERATES
        apart = settled >= _SETTLED_APART and len(_groups(chains, idle)) > 1
        if (run.chains_agree and settled) or apart or min(chain.likelihood.remaining for chain in chains) <= 0:
            break
    likelihood.adopt(best.likelihood, sum(chain.likelihood.work for chain in chains))
    if best.loglik == -np.inf:
        return [best.values]
    groups = [list(range(len(chains)))] if run.chains_agree and settled else _groups(chains, idle)
    last = np.log(run.trace[:, -max(1, min(settled, 3)) :])
    # Chains strung along a curved flat ridge have a mean that is off it.
    points = [chains[group[0]].values if idle.any() else np.exp(last[group].mean(axis=(0, 1))) for group in groups]
    return points + [strays[group[0]].values for group in _groups(strays, idle)]


def _together(chain: _Chain, head: _Chain) -> np.ndarray:
    """Tell for each parameter whether a chain is within a few standard errors of the `head` of a group."""
    problem = head.likelihood.problem
    near = np.abs(np.log(chain.values / head.values)) <= _SAME_PLACE * head.se
    if problem.sequences is not None or problem.series.parameters.is_shape.any():
        return near
    # Logs exaggerate the gap between two rates that are both near 0. With nothing hidden, no second optimum lies there.
    higher = np.where(chain.values > head.values, chain.values * chain.se, head.values * head.se)
    return near | (np.abs(chain.values - head.values) <= _SAME_PLACE * higher)


def _groups(chains: list[_Chain], idle: np.ndarray) -> list[list[int]]:
    """Group the numbers of the chains that are at one place, with the best chain and the best group first."""
    groups: list[list[int]] = []
    for k in sorted(range(len(chains)), key=lambda k: -chains[k].loglik):
        for group in groups:
            if (_together(chains[k], chains[group[0]]) | idle).all():
                group.append(k)
                break
        else:
            groups.append([k])
    return groups
