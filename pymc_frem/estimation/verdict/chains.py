"""Whether the chains ended in one place, and what to say if they did not."""

import numpy as np

from pymc_frem.estimation.phases import apart
from pymc_frem.estimation.r_hat import USUAL_LIMIT, r_hat_of_ends
from pymc_frem.estimation.run import Run


def compare_chains(run: Run, se: np.ndarray) -> None:
    """Give the run the R-hat of its chains' ends, against the standard errors `se` of the log estimates.

    An estimate that has no standard error is compared within a factor of e.
    """
    top = run.optimum
    assert top is not None
    if not (ends := [end for end in run.ends if end is not None]):
        return
    offsets = np.array([apart(run.target.unknowns, end.values, top.values) for end in ends])
    run.r_hat = r_hat_of_ends(offsets / np.where(se > 0, se, 1.0))
    if run.chains_split or not (run.r_hat > USUAL_LIMIT).any():  # the warning of several optima says why
        return
    strays = [end for end in ends if end is not top]
    heights = ", ".join(f"{height:.2f}" for height in sorted({end.loglik for end in strays}, reverse=True))
    run.notes.append(
        f"R-hat is above {USUAL_LIMIT} because {len(strays)} of the {len(ends)} chains ended elsewhere, at the "
        f"log-likelihood {heights}. The estimate is the best point found, at {top.loglik:.2f}."
    )
