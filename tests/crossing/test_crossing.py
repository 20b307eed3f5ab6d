"""Every kind of data crosses every verb, outside a PyMC model and inside one.

Each cell is checked against the study's own likelihood, or against an invariance, or is a refusal that the manual
lists. A seed gives each kind two ways to have time, covariates and weights, and picks one for each verb.

By default a third of those cells run, which include every kind and every verb. With a seed in `CROSSINGS` they all do,
as in CI. `CROSSINGS=all` also runs every way, which is 18 times as many.
"""

import io
import itertools
import os
import pickle
import tempfile
import warnings
from contextlib import redirect_stdout
from functools import cache
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest

import pymc_frem as pf
from pymc_frem.cli import main
from tests.bayes.models import assert_faithful, recorded
from tests.bayes.test_posterior_verbs import as_posterior
from tests.crossing.studies import COVARIATES, KINDS, TIMINGS, Stages, study

QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}
VERBS = {}
REAL, CHANCES = ("e", "e2"), ("eta", "ill", "missed", "share")


def verb(check):
    VERBS[check.__name__] = check
    return check


@cache
def fitted(case):
    return pf.fit_frem(case.network, case.data, draws=100, **QUIET)


def estimate(fit):
    return pf.summary(fit)["estimate"].to_dict()


def assert_same_fit(found, fit, within=0.15):
    """The same estimates, to that many standard errors, and the same errors and log-likelihood."""
    found, table = pf.summary(found), pf.summary(fit)
    level = table.attrs["loglik"]
    assert found.attrs["loglik"] == pytest.approx(level, abs=4.5 * found.attrs["loglik_mcse"] + 0.03)
    found = found.loc[table.index]
    assert (abs(found["estimate"] - table["estimate"]) < within * table["se"] + 4.5 * found["mcse"]).all()
    assert np.allclose(found["se"], table["se"], rtol=2 * within)


@verb
def loglik(case):
    found = pf.loglik(case.network, case.data, case.truth, random_seed=1)
    assert found.mcse <= 0.05
    assert found.value == pytest.approx(case.loglik(case.truth), abs=4.5 * found.mcse + 1e-4)
    assert found.pointwise.sum() == pytest.approx(found.value)
    ends = [case.loglik(case.truth | {"k1": case.truth["k1"] + h}) for h in (1e-4, -1e-4)]
    assert found.gradient["k1"] == pytest.approx((ends[0] - ends[1]) / 2e-4, abs=4.5 * found.gradient_mcse["k1"] + 0.1)


@verb
def loglik_by_paths(case):
    found = pf.loglik(case.network, case.data, case.truth, method="frem", tolerance=0.3, random_seed=1)
    assert found.value == pytest.approx(case.loglik(case.truth), abs=4.5 * found.mcse + 1e-4)


@verb
def fit_frem(case):
    """Along each parameter, the oracle has its top at the estimate, and bends as the covariance says."""
    fit = fitted(case)["fit"]
    top = estimate(fitted(case))
    level = case.loglik(top)
    assert fit["converged"]
    assert fit["loglik"].item() == pytest.approx(level, abs=4.5 * fit["loglik_mcse"].item() + 1e-4)
    for name, information in zip(top, np.diag(np.linalg.inv(fit["covariance"].values)), strict=True):
        up, down = (case.loglik(top | {name: top[name] + h / information**0.5}) for h in (0.1, -0.1))
        assert abs(up - down) / 0.2 < 0.1
        assert (2 * level - up - down) / 0.01 == pytest.approx(1, abs=0.05)


@verb
def fit_exact(case):
    assert_same_fit(pf.fit_exact(case.network, case.data, chains=1, **QUIET), fitted(case), 0.06)


@verb
def fit_by_paths(case):
    options = {"method": "accelerated", "tolerance": 0.2, "chains": 1, "initvals": case.truth, "phase_one": "none"}
    assert_same_fit(pf.fit_frem(case.network, case.data, **options, **QUIET), fitted(case), 0.3)


@verb
def fit_by_em(case):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pf.ConvergenceWarning)  # it is stopped early, and then says how far off it is
        options = {"method": "em", "max_iterations": 6, "chains": 2, "initvals": estimate(fitted(case))}
        assert_same_fit(pf.fit_frem(case.network, case.data, **options, **QUIET), fitted(case), 0.3)


@verb
def save_and_resume(case):
    with tempfile.TemporaryDirectory() as folder:
        fitted(case).to_netcdf(path := f"{folder}/fit.nc")
        saved = az.from_netcdf(path)
        pd.testing.assert_frame_equal(pf.summary(saved), pf.summary(fitted(case)))
        assert_same_fit(pf.fit_frem(resume=path, chains=1, **QUIET), saved)
        draw = {name: saved["posterior"][name].values[0, 0] for name in case.truth}
        terms = saved["log_likelihood"]["counts"][0, 0]
        assert terms.sum() == pytest.approx(case.loglik(draw), abs=4.5 * terms["counts_loglik_mcse"].item() + 0.05)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Estimated shape parameter")  # as the draws are so few
            loo = az.loo(saved, pointwise=True)
        elpd, level = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo, saved["fit"]["loglik"].item()
        assert level - 4 * len(draw) < elpd < level


@verb
def write_out_and_pickle(case):
    """Neither the order of the rows matters, nor whether a path has a weight or stands that often."""
    copies = [case.rows[case.rows["n"] > k].assign(path=lambda rows, k=k: rows["path"] + 1000 * k) for k in range(3)]
    table = case.laid_out(pd.concat(copies)).sample(frac=1, random_state=1)[case.table.columns.difference(["n"])]
    network, data = pickle.loads(pickle.dumps((case.network, pf.Observations(table, **case.design.options))))
    found = pf.loglik(network, data, case.truth, random_seed=1)
    assert found.value == pytest.approx(case.loglik(case.truth), abs=4.5 * found.mcse + 1e-4)


@verb
def compare(case):
    network = pf.ReactionNetwork(case.lines, constants={"k2": 0.5})
    smaller = pf.fit_frem(network, fitted(case)["observed_data"], chains=1, **QUIET)
    row = pf.compare({"small": smaller, "large": fitted(case)}).loc[("k2", "large")]
    gain = case.loglik(estimate(fitted(case))) - case.loglik(estimate(smaller) | {"k2": 0.5})
    assert row["against"] == "small"
    assert row["lr"] == pytest.approx(2 * gain, abs=4.5 * row["lr_mcse"] + 0.01)


@verb
def profile(case):
    """At the upper end of `k2`, the others can bring the likelihood to 1.92 below the top, and no higher."""
    tolerance = 0.015 if case.by_leaps else 0.05  # by default the fall at a noisy end has a standard error of 0.1
    end = pf.profile(fitted(case), var_names=["k2"], tolerance=tolerance, **QUIET).loc["k2", "upper"]
    network = pf.ReactionNetwork(case.lines, constants={"k2": end})
    best = estimate(pf.fit_frem(network, case.data, chains=1, **QUIET)) | {"k2": end}
    assert case.loglik(estimate(fitted(case))) - case.loglik(best) == pytest.approx(1.92, abs=0.2)


@verb
def bootstrap(case):
    row = pf.summary(fitted(case)).loc["k2"]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "1 of the 8 fits found no clear top")  # as so few data may have none
        draws = pf.bootstrap(fitted(case), draws=8, **QUIET).attrs["draws"]["k2"]
    scores = np.log(pd.Series(draws).dropna() / row["estimate"]) * row["estimate"] / row["se"]
    assert abs(scores.mean()) < 4.5 / np.sqrt(8) + 0.2
    assert 0.15 < scores.std() < 3


@verb
def simulate_like(case):
    """New data have scores with a mean of 0, and with the spread that the old data's information says."""
    fit, top = fitted(case), estimate(fitted(case))
    tables = [case.network.simulate(like=fit, random_seed=seed) for seed in range(8)]
    scores = np.array([pf.loglik(case.network, new, top, random_seed=1).gradient for new in tables])
    scores = scores @ np.linalg.cholesky(fit["fit"]["covariance"].values)
    assert (np.abs(scores.mean(axis=0)) < 4.5 / np.sqrt(8)).all()
    assert 0.4 < np.sqrt(np.mean(scores**2)) < 2


@verb
def residuals(case):
    found = pf.residuals(fitted(case), draws=400, random_seed=1)
    scores = found.table["residual"].dropna()
    copies = 2.5 if case.weighted else 1  # the copies of a path are not independent, as they would be in a real table
    assert abs(scores.mean()) < 4.5 * np.sqrt(2 * copies / len(scores))
    assert abs(scores.std() - 1) < 4.5 * np.sqrt(copies / len(scores))
    assert found.p_value > 0.002 or case.weighted


@verb
def sample_bridges(case):
    bridges = pf.sample_bridges(case.network, case.data, case.truth, draws=200, random_seed=1, cores=1)
    function, mean = case.history(case.truth)
    found, mcse = bridges.expectation(function, path=0)
    assert found == pytest.approx(mean, abs=4.5 * mcse + 0.03)


@verb
def plot_predictive(case):
    axes = np.ravel(pf.plot_predictive(fitted(case), draws=40))
    assert all(ax.has_data() and np.isfinite(ax.dataLim.bounds).all() for ax in axes)


@verb
def plot_paths(case):
    axes = np.ravel(pf.plot_paths(fitted(case), path=0, draws=20))
    measured = [] if isinstance(case, Stages) else list(case.design.columns)
    largest = np.nanmax(case.rows[measured].to_numpy(float), initial=8)
    assert all(ax.has_data() and ax.dataLim.y0 >= -3 and ax.dataLim.y1 <= largest for ax in axes)


@verb
def transition_matrix(case):
    held = {"x": 1} if case.covariates != "none" else {}
    options = {"covariates": held | ({"w": 0} if case.design.conditions else {}) or None}
    top = estimate(fitted(case))
    found = pf.transition_matrix(fitted(case), 2, t0=0.5, **options).loc["estimate"]
    assert np.allclose(found, case.transition_matrix(top, 0.5, 2.5), atol=1e-3)
    stay = pf.sojourn(fitted(case), t0=0.5, **options)["estimate"].iloc[1]
    assert stay == pytest.approx((1 + (case.kind == "phases")) / (top["k2"] + 0.3 * isinstance(case, Stages)), rel=1e-3)


@verb
def command_line(case):
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(io.StringIO()):
        model, data, output = (Path(folder, name) for name in ("model.txt", "data.csv", "fit.nc"))
        model.write_text("\n".join(case.lines))
        case.table.to_csv(data, index=False)
        status = main(["fit", str(model), str(data), *case.flags, "--seed", "2", "--output", str(output)])
        if status:
            raise ValueError(f"Exit code {status}")
        assert_same_fit(az.from_netcdf(output), fitted(case))


def model_of(case, rates=lambda free: free, **options):
    """Each parameter's prior has its range, and is centred on the truth."""
    with pm.Model() as model:
        free = {
            name: pm.Normal(name, x, 0.3)
            if name in REAL
            else pm.Beta(name, 40 * x, 40 * (1 - x))
            if name in CHANCES
            else pm.LogNormal(name, np.log(x), 0.3)
            for name, x in case.truth.items()
        }
        pf.SRN("y", case.network, rates=rates(free), observed=case.data, **options)
    return model


def unbounded(p):
    return [x if name in REAL else np.log(x / (1 - x) if name in CHANCES else x) for name, x in p.items()]


@verb
def srn_exact(case):
    value, _ = recorded(model_of(case, likelihood="exact"), [unbounded(case.truth)])
    assert value[0] == pytest.approx(case.loglik(case.truth), abs=0.02)


@verb
def srn_surrogate(case):
    random = np.random.default_rng(1)
    points = [{name: x * np.exp(0.05 * random.normal()) for name, x in case.truth.items()} for _ in range(3)]
    most = 0.15 if case.by_leaps else 0.05  # the goals of a surrogate of noisy values, and of exact ones
    assert_faithful(model_of(case), list(map(unbounded, points)), list(map(case.loglik, points)), most)


@verb
def srn_with_a_rate_for_each_path(case):
    odd = np.arange(case.design.paths) % 2
    model = model_of(case, lambda free: free | {"k2": free["k2"] * (1 + odd)})
    value, _ = recorded(model, [unbounded(case.truth)])
    terms = np.where(odd, case.terms(case.truth | {"k2": 2 * case.truth["k2"]}), case.terms(case.truth))
    assert value[0] == pytest.approx(terms.sum(), abs=0.02)


@verb
def srn_predictive(case):
    """The data are themselves a draw, so their mean lies among those of the draws. Empty cells are negative."""
    model = model_of(case, lambda free: case.truth, likelihood=case.likelihood)
    seen, drawn = model.rvs_to_values[model["y"]].eval(), pm.draw(model["y"], 20, random_seed=1)
    assert drawn.shape[1:] == seen.shape
    known = (seen != -1) & (seen > -1e9) & (seen < 3 if isinstance(case, Stages) else True)
    means = np.where(known, drawn, 0).reshape(20, -1).sum(axis=1) / known.sum()
    # A row of death is there because of the death, so only the counts' rows are fixed in advance.
    assert isinstance(case, Stages) or abs(seen[known].mean() - means.mean()) < 5.5 * means.std()
    assert not isinstance(case, Stages) or set(np.unique(drawn[:, known])) == {0, 1, 2}


@verb
def fit_of_a_plain_model(case):
    """The last parameter is held at its estimate, as a number in `rates`."""
    *_, (name, value) = estimate(fitted(case)).items()
    model = model_of(case, lambda free: free | {name: value}, likelihood=case.likelihood)
    found, table = pf.summary(pf.fit_frem(model=model, chains=1, **QUIET)), pf.summary(fitted(case))
    assert ((found["estimate"] - table["estimate"]).abs() / table["se"] < 0.1).drop(name).all()
    noise = np.hypot(found.attrs["loglik_mcse"], table.attrs["loglik_mcse"]) if case.by_leaps else 0.0
    assert found.attrs["loglik"] == pytest.approx(table.attrs["loglik"], abs=0.03 + 4.5 * noise)


@verb
def fit_of_a_general_model(case):
    model = model_of(case, lambda free: free | {"k1": free["k1"] * 1.0 + 0 * free["k2"]}, likelihood=case.likelihood)
    assert_same_fit(result := pf.fit_frem(model=model, chains=1, **QUIET), fitted(case))
    ours, plain = (pf.residuals(fit, draws=200, model=model, random_seed=1).table for fit in (result, fitted(case)))
    assert ours[["interval", "path", "observed"]].equals(plain[["interval", "path", "observed"]])
    np.testing.assert_allclose(ours["predicted"], plain["predicted"], rtol=0.1, atol=0.3)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # so few data may have no clear top
        draws = pf.bootstrap(result, draws=2, model=model, **QUIET).attrs["draws"]["k2"]
    row = pf.summary(result).loc["k2"]
    assert not (np.abs(np.log(draws / row["estimate"])) > 6 * row["se"] / row["estimate"]).any()


@verb
def pseudo_marginal(case):
    """The draws of `k2` lie where its likelihood is high. `tests/bayes` checks their law in long runs."""
    top = estimate(fitted(case))
    with model_of(case, lambda free: top | {"k2": free["k2"]}, likelihood=case.likelihood) as model:
        step = pf.PseudoMarginal([model["k2"]])
        point, draws = model.initial_point(), []
        for _ in range(12):
            point, _ = step.step(point)
            draws.append(np.exp(point["k2_log__"]))
    assert case.loglik(top) - case.loglik(top | {"k2": np.median(draws)}) < 10


@verb
def fit_each(case):
    data = pf.Observations(case.table.assign(site="a"), **case.options)
    found, table = pf.fit_each(case.network, data, by="site", chains=1, **QUIET).loc["a"], pf.summary(fitted(case))
    assert ((found["estimate"] - table["estimate"]).abs() < 0.15 * table["se"] + 4.5 * found["mcse"]).all()


@verb
def simulation_study(case):
    """A method gets data that it can read, in which the score at the truth is as small as it should be."""
    se = pf.summary(fitted(case))["se"]
    root = np.linalg.cholesky(fitted(case)["fit"]["covariance"].values)

    def one_step(network, data, random_seed):
        score = pf.loglik(network, data, case.truth, tolerance=0.2, random_seed=random_seed).gradient
        return pd.DataFrame({"estimate": pd.Series(case.truth)[se.index] + root @ root.T @ score})

    found = pf.study(case.network, case.truth, like=case.data, methods={"step": one_step}, replicates=3, **QUIET)
    assert (found.loc["step", "failed"] == 0).all()
    assert (found.loc["step", "rmse"] < 8 * se).all()


@verb
def precision(case):
    """The information that is expected at the estimate is about that which was observed."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This design would barely determine")
        found = pf.precision(case.network, None, like=fitted(case), tolerance=0.1, cores=1)
    assert (np.abs(np.log(found["se"] / pf.summary(fitted(case))["se"])) < 0.5).all()


@verb
def forecast(case):
    """All paths go on with their one individual, or with at most four."""
    last = case.rows["time"].max()
    found = pf.forecast(fitted(case), [last + 1, last + 2], draws=8, random_seed=1, cores=1)
    assert found.sizes["path"] == case.rows["path"].nunique()
    assert all(np.isfinite(variable).all() for variable in found.values())
    total = sum(found[name] for name in case.network.species)
    assert (total == 1 if isinstance(case, Stages) else total <= 4).all()


@verb
def forecast_from_a_posterior(case):
    """All draws are at the truth, so that the oracle knows the mean of the first species, later on and in the past."""
    result = as_posterior(**{name: np.full(4, x) for name, x in case.truth.items()})
    times, means = case.outlook(case.truth)
    with model_of(case, likelihood=case.likelihood):
        found = pf.forecast(result, times, path=0, draws=200, random_seed=1, cores=1).isel(path=0)
    first = found.get("Well_reported", found[case.network.species[0]])
    np.testing.assert_array_less(np.abs(first.mean("draw") - means), 4.5 * first.std("draw") / 200**0.5 + 0.03)


@verb
def derived(case):
    """The inverse of a parameter has the inverse of its interval, though it is walked in other unknowns."""
    row = pf.summary(fitted(case), derived={"stay": "1 / k2"}).loc["stay"]
    assert row["estimate"] == pytest.approx(1 / estimate(fitted(case))["k2"], rel=0.02)
    table = pf.profile(fitted(case), derived={"stay": "1 / k2"}, var_names="k2", **QUIET)
    np.testing.assert_allclose(
        1 / table.loc["stay", ["upper", "lower"]].values, table.loc["k2", ["lower", "upper"]], rtol=0.04
    )


NOT_BY_LEAPS = (
    "loglik_by_paths", "fit_exact", "fit_by_paths", "fit_by_em", "srn_exact", "srn_with_a_rate_for_each_path",
    "fit_of_a_general_model", "precision",
)  # fmt: skip


def refusal(case, name):
    """The words with which a cell is refused, if it is."""
    stages = isinstance(case, Stages)
    if case.by_leaps and name in NOT_BY_LEAPS:
        return "only leaps can serve it"
    if case.by_leaps and name == "transition_matrix":
        return "not worked out for such a model"
    if case.by_leaps and case.weighted and name == "pseudo_marginal":
        return "cannot weigh an estimate"
    if case.kind == "changes" and name == "transition_matrix":
        return "needs a model of stages"
    if case.kind == "stationary snapshots" and name == "plot_paths":
        return "has no course in time"
    if name in ("loglik_by_paths", "fit_by_paths", "fit_by_em") and stages and case.kind != "visits":
        return "Simulated paths cannot be joined"
    if name == "fit_by_em" and case.kind not in ("exact", "changes", "visits"):
        return "need every count exactly"
    return None


def cells():
    ways = list(itertools.product(TIMINGS, COVARIATES, (False, True)))
    if (seed := os.environ.get("CROSSINGS", "0")) == "all":
        return [(study(kind, *way), name) for kind in KINDS for way in ways for name in VERBS]
    random, found = np.random.default_rng(int(seed)), []
    for kind in KINDS:
        timings = "constant", str(random.choice(["step", "smooth"]))
        covariates, weighted = random.permutation(COVARIATES).tolist(), random.permutation([False, True]).tolist()
        pair = [study(kind, *way) for way in zip(timings, covariates, weighted, strict=False)]
        turns = itertools.cycle(random.permutation(25))  # of a fixed length, so that a new verb changes no other cell
        found += [(pair[k % 2], name) for name, k in zip(VERBS, turns, strict=False)]
    if "CROSSINGS" in os.environ:
        return found
    return [cell for k, cell in enumerate(found) if sum(divmod(k, len(VERBS))) % 3 == 0]


@pytest.mark.parametrize(("case", "name"), cells(), ids=str)
def test_a_cell(case, name, plt):
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        if (words := refusal(case, name)) is None:
            return VERBS[name](case)
        with pytest.raises(ValueError, match=words):
            VERBS[name](case)
