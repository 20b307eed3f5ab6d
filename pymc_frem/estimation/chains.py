"""The chains of a fit: a climb from each start, and a last pass from the best of their ends.

A chain need only find the place. So it stays rough, and stops once it is heading for an optimum that an earlier one has
found. Only the last pass goes to the full tolerance. Without Monte Carlo error the first chain is also that pass.
"""

import numpy as np

from pymc_frem._errors import InvalidLaw, RuledOut, TooLarge
from pymc_frem.estimation.ascent import Optimum, ascend
from pymc_frem.estimation.optima import RANKING_TOLERANCE, destination, last_pass, rank
from pymc_frem.estimation.run import Run
from pymc_frem.estimation.settings import Settings
from pymc_frem.likelihood.engine import OUT_OF_REACH, Engine, Look

_CHAINS_SHARE = 0.25  # of the budget, for all chains together
_RANKING_SHARE = 0.3  # of what they leave, for telling their ends apart
_CHAIN_TOLERANCE = 0.5  # in standard errors


def _chain_work(run: Run) -> float:
    """Return the work for one chain. The size of a default budget is known only once the engines are chosen."""
    assert run.engine is not None
    return _CHAINS_SHARE * (run.engine.spent + run.engine.remaining) / len(run.starts)


def _climb_chain(run: Run, engine: Engine, start: np.ndarray, settings: Settings) -> Optimum:
    """Climb one more chain within its share of the work. Return the known optimum that it leads to, or else its end."""
    known = _places(run)
    iterates = run.iterates[-1]
    spent_before = engine.spent
    steps: list[Optimum] = []

    def watch(step: Optimum) -> bool:
        steps.append(step)
        iterates.append(step.values)
        run.leader = max([*known, step], key=lambda top: top.loglik).values
        run.show(f"chain {len(run.iterates)}, step {len(iterates)}")
        is_spent = engine.spent - spent_before > _chain_work(run) or len(iterates) >= settings.max_iterations
        return is_spent or destination(step, known) is not None

    tolerance = _CHAIN_TOLERANCE if known else settings.precision
    try:
        end = ascend(engine, start, tolerance, noisy_tolerance=_CHAIN_TOLERANCE, watch=watch)
    except TooLarge:
        if not (known and steps):
            raise
        end = steps[-1]
    return (destination(end, known) if end.possible else None) or end


def _places(run: Run) -> list[Optimum]:
    """List the different places at which the chains have ended, the highest first."""
    places = {id(end): end for end in run.ends if end is not None}
    return sorted(places.values(), key=lambda end: -end.loglik)


def _climb_on(run: Run, engine: Engine, known: list[Optimum], settings: Settings) -> None:
    """Climb on from rough ends that differ, until it is clear which are one, or one of the `known` optima."""
    places = _places(run)
    work = _RANKING_SHARE * engine.remaining / len(places)
    for rough in places:
        if any(rough is top for top in known):
            continue
        tolerance = max(settings.precision, RANKING_TOLERANCE)
        try:
            end = ascend(engine.fork(work), rough.values, tolerance, watch=lambda step: bool(destination(step, known)))
        except OUT_OF_REACH:
            end = rough
        end = (destination(end, known) or end) if end.possible else rough
        known.append(end)
        run.merge(rough, end)


def run_chains(run: Run, engine: Engine, settings: Settings) -> None:
    """Climb from all of the run's starts, and give it their best optimum. Raises if a law is invalid at them all."""
    failure: Optimum | Exception | None = None
    for start in run.starts:
        # The first chain that gets anywhere teaches the engine what the later ones and the last pass build on.
        leads = not _places(run)
        work = _chain_work(run)
        if run.ends and (engine.remaining < 0 if leads else engine.spent > work * len(run.starts)):
            break  # the first chains were so costly that more would starve the last pass
        run.iterates.append([])
        end: Optimum | None = None
        try:
            end = _climb_chain(run, engine if leads else engine.fork(work, Look.ROUGH), start, settings)
        except (InvalidLaw, RuledOut) as problem:
            failure = failure or problem
        except TooLarge:
            if leads and failure is None:
                raise
        if end is not None and not end.possible:
            failure = failure if isinstance(failure, Optimum) else end  # the first had the most work to spend
            end = None
        if end is None and leads:
            run.engine = engine = engine.fork(engine.remaining, Look.AFRESH)
        run.ends.append(end)
    run.chain_events = engine.events
    if not (places := _places(run)):
        if isinstance(failure, Exception):
            raise failure
        run.optimum = failure
        return
    first = next(filter(None, run.ends))
    is_precise = engine.exact and first.arrived
    if len(places) > 1:
        _climb_on(run, engine, [first] if is_precise else [], settings)
    rank(run, _places(run))
    assert run.optimum is not None
    if not (is_precise and run.optimum is first):
        last_pass(run, engine, settings.precision)
