"""A small immigration-death data set, its exact posterior, and the models that the tests share."""

from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
from scipy import stats

import pymc_frem as pf
from pymc_frem.bayes.graphs import UNCOMPILED

NETWORK = pf.ReactionNetwork(["0 -> X @ birth", "X -> 0 @ death"])
# The paths are out of order, and the transition from 4 to 5 is in two of them.
COUNTS = {"c": [12, 9, 8, 5, 6], "a": [0, 2, 4, 5, 4], "b": [9, 7, 4, 5, 3]}
DATA = pd.DataFrame(
    [(path, time, x) for path, counts in COUNTS.items() for time, x in enumerate(counts)], columns=["path", "time", "X"]
)
ORDERED = np.array([COUNTS[path] for path in sorted(COUNTS)])
MEDIANS, SIGMA = (1.5, 0.4), 0.4


def pointwise(birth, death):
    """The terms (..., 12) for rates that broadcast against (paths, intervals, 1)."""
    start, end, survivors = ORDERED[:, :-1, None], ORDERED[:, 1:, None], np.arange(13)
    stay = np.exp(-death)
    terms = stats.binom.pmf(survivors, start, stay) * stats.poisson.pmf(end - survivors, birth / death * (1 - stay))
    return np.log(terms.sum(axis=-1)).reshape(*terms.shape[:-3], -1)


def grid(medians=MEDIANS, sigma=SIGMA):
    """The log rates (n, 2) on a grid, and the prior times the likelihood times the cell's area."""
    steps = np.mgrid[-5:5:41j, -5:5:41j].reshape(2, -1).T
    logs = np.log(medians) + sigma * steps
    loglik = pointwise(*np.exp(logs).T[..., None, None, None]).sum(axis=1)
    return logs, np.exp(loglik) * stats.norm.pdf(steps).prod(axis=1) * 0.25**2


def log_posterior(logs):
    return pointwise(*np.exp(logs)).sum() + stats.norm.logpdf(logs, np.log(MEDIANS), SIGMA).sum()


def hessian(logs):
    """That of the log posterior in the log rates, by differences."""
    steps, signs = 1e-3 * np.eye(2), [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    return (
        np.array([[sum(s * t * log_posterior(logs + s * a + t * b) for s, t in signs) for a in steps] for b in steps])
        / 4e-6
    )


def assert_exact_posterior(run, medians=MEDIANS, sigma=SIGMA, least=40):
    """The means and variances of the log rates, within 4 Monte Carlo standard errors."""
    logs, weight = grid(medians, sigma)
    for name, column in zip(NETWORK.parameters, logs.T, strict=True):
        off = np.log(run["posterior"][name].values) - np.average(column, weights=weight)
        variance = np.cov(column, aweights=weight, ddof=0)
        for values, truth, spread in ((off, 0.0, variance**0.5), (off**2, variance, 2**0.5 * variance)):
            size = float(az.ess(values, method="mean"))
            assert size > least
            assert abs(values.mean() - truth) < 4 * spread / size**0.5


def recorded(model, points, name="y"):
    """An SRN's log-likelihood and recorded error at points (n, entries of the transformed variables)."""
    outputs = [model.logp(model[name]), *model.replace_rvs_by_values([model[f"{name}_loglik_mcse"]])]
    function = pytensor.function(model.value_vars, outputs, UNCOMPILED, on_unused_input="ignore")
    shapes = [tuple(rv.type.shape) for rv in model.free_RVs]
    ends = np.cumsum([int(np.prod(shape)) for shape in shapes])[:-1]
    return np.transpose([function(*map(np.reshape, np.split(np.array(x, float), ends), shapes)) for x in points])


def assert_faithful(model, points, exact, most=0.15, name="y"):
    """The recorded error is mostly below `most`, and bounds the real one but for a level that all points share."""
    value, error = recorded(model, points, name)
    level = np.median(value - exact)
    assert np.quantile(error, 0.9) < most
    assert abs(level) < 4 * most
    assert (np.abs(value - exact - level) < 4.5 * error + 1e-3).all()


def build(likelihood, medians=MEDIANS, sigma=SIGMA, **options):
    with pm.Model(model=None) as model:  # never part of the model in context
        rates = {
            name: pm.LogNormal(name, np.log(m), sigma) for name, m in zip(NETWORK.parameters, medians, strict=True)
        }
        pf.SRN("y", NETWORK, rates=rates, observed=DATA, likelihood=likelihood, bank_size=8000, **options)
    return model


shared = cache(build)


def sample(model, draws=300, **options):
    defaults = {"tune": 150, "chains": 2, "cores": 1, "random_seed": 1, "nuts_sampler": "pymc"}
    return pm.sample(draws, model=model, progressbar=False, compute_convergence_checks=False, **defaults | options)


def nuts(model, covariance, draws=130, **options):
    """Given a mass matrix, NUTS needs little tuning and few gradients."""
    step = pm.NUTS(model=model, scaling=np.atleast_2d(covariance), is_cov=True)
    return sample(model, draws, tune=40, step=step, **options)


@cache
def shared_run(likelihood):
    logs, weight = grid()
    return nuts(shared(likelihood), np.cov(logs.T, aweights=weight), 160)
