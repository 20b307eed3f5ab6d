"""Whether the search has done its part: the chains agree, the climb has arrived, and the simulation was enough.

These are kept apart from what the data lack, since only they are cured by more work.
"""

import numpy as np

from pymc_frem.estimation.ascent import Optimum
from pymc_frem.estimation.optima import CLOSE
from pymc_frem.estimation.phases import apart
from pymc_frem.estimation.r_hat import R_HAT_LIMIT, USUAL_LIMIT, r_hat_of_ends
from pymc_frem.estimation.run import Run
from pymc_frem.estimation.settings import Settings
from pymc_frem.estimation.verdict.limits import Limits
from pymc_frem.estimation.verdict.wording import Wording

HARMLESS = 0.2  # an error, in standard errors, that costs 0.02 in log-likelihood


def judge_chains(run: Run, top: Optimum, limits: Limits, words: Wording) -> None:
    """Give the run its R-hat, and say why if the chains disagree or the data cannot choose between optima."""
    optima = [top, *run.others]
    is_close = bool(run.others) and top.loglik - run.others[0].loglik < CLOSE
    if is_close:
        run.problems.append(
            f"The data cannot choose between {words.optima(optima)} Decide between them by what else you know, or "
            "measure another species."
        )
    elif run.chains_split:
        run.notes.append(f"R-hat is high because the chains ended in {words.optima(optima)}")
    if run.em_estimate is not None:
        if not (run.chains_agree or is_close or limits.ridges or limits.runaways):  # there any point is as good
            run.problems.append(_unsettled(run, words))
    elif ends := [end for end in run.ends if end is not None]:
        run.r_hat = r_hat_of_ends(_in_errors(ends, top, limits))
        if (run.r_hat > USUAL_LIMIT).any() and not run.chains_split:
            run.notes.append(_strayed(ends, top))


def _in_errors(ends: list[Optimum], top: Optimum, limits: Limits) -> np.ndarray:
    """Measure the chains' `ends` from the `top` in its standard errors, or where it has none in factors of e.

    Two that lie on one ridge, or at one edge, are at one place as far as those parameters go.
    """
    geometry = top.geometry
    offsets = np.array([apart(geometry.evaluation.parameters, end.values, top.values) for end in ends])
    is_tied = np.array([abs(end.loglik - top.loglik) < HARMLESS for end in ends])
    offsets[np.ix_(is_tied, (limits.edge != 0) | limits.undetermined)] = 0.0
    return offsets / np.where(geometry.se > 0, geometry.se, 1.0)


def _strayed(ends: list[Optimum], top: Optimum) -> str:
    strays = [end for end in ends if end is not top]
    heights = ", ".join(f"{height:.2f}" for height in sorted({end.loglik for end in strays}, reverse=True))
    return (
        f"R-hat is above {USUAL_LIMIT} because {len(strays)} of the {len(ends)} chains ended elsewhere, at the "
        f"log-likelihood {heights}. The estimate is the best point found, at {top.loglik:.2f}."
    )


def _unsettled(run: Run, words: Wording) -> str:
    r_hat = np.broadcast_to(run.r_hat, len(words.names))
    high = ", ".join(f"{r_hat[p]:.2f} for {words.names[p]}" for p in np.flatnonzero(r_hat > R_HAT_LIMIT).tolist())
    return (
        f"The chains had not settled together after {run.iterations} iterations"
        f"{f' (R-hat {high})' if high else ''}. Raise `max_iterations`, or use the default method."
    )


def judge_climb(run: Run, top: Optimum, unknown: np.ndarray, settings: Settings, words: Wording) -> None:
    """Say why the `top` is in doubt, if it is. The parameters marked `unknown` have neither an error nor a profile."""
    assert run.engine is not None
    geometry = top.geometry
    exact = run.engine.exact
    vague = (geometry.centring @ geometry.directions).T[geometry.vague & unknown.any()]
    for change in dict.fromkeys(map(words.change, vague)):  # two directions may read alike
        cause = (
            "It does not clearly bend down there" if exact else "The simulated paths are too few to show how it bends"
        )
        # The default method has already tried the master equation, and found it too costly.
        more = "Raise `max_events`." if settings.recipe.chooses else "Raise `max_events`, or use the default method."
        run.problems.append(
            f"The likelihood is not clearly at a top for {change}. {cause}, so those errors are not "
            f"known. {'Make one of those rates a constant.' if exact else more}"
        )
    if run.em_estimate is None:
        _judge_noise(run, top, unknown, settings.tolerance, words)
    last = geometry.in_errors(top.step)
    is_settled = not exact and last <= HARMLESS and np.abs(top.step).max() <= 2 * HARMLESS
    if top.barrier:
        run.problems.append(f"The climb was stopped by rates at which the model is not valid. {top.barrier}")
    elif not (top.arrived or is_settled or geometry.vague.any()):  # in the last case the profile has had its say
        run.problems.append(
            f"The fit was still moving when it stopped: its last step was {last:.2g} standard errors. "
            f"{'Start' if exact else 'Raise `max_events`, or start'} from this estimate with `initvals`."
        )


def _judge_noise(run: Run, top: Optimum, unknown: np.ndarray, tolerance: float, words: Wording) -> None:
    geometry = top.geometry
    if not (is_rough := (geometry.error > tolerance * geometry.se) & ~unknown).any():
        return
    rough = np.flatnonzero(is_rough).tolist()
    errors = ", ".join(f"{geometry.error[p] / geometry.se[p]:.2g} for {words.names[p]}" for p in rough)
    text = f"The budget ended with Monte Carlo errors above the tolerance of {tolerance:g} standard errors: {errors}."
    is_harmless = geometry.weak & (geometry.error <= min(HARMLESS, 4 * tolerance) * geometry.se)
    is_bend_known = geometry.observed_error <= HARMLESS * geometry.curvature
    is_bend_known |= geometry.vague  # which has a warning of its own
    if is_harmless[is_rough].all() and is_bend_known.all():
        run.notes.append(f"{text} They lie along a weak direction, where they hardly change the likelihood.")
    else:
        run.problems.append(f"{text} Raise `max_events`, or accept them with a larger `tolerance`.")
