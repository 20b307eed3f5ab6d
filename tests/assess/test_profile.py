"""Profile intervals, against likelihoods written out in SciPy."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pymc_frem as pf
from pymc_frem.results.containers import group, wrap
from tests.cases import fit_paths, fitted_case, load

QUIET = {"random_seed": 1, "progressbar": False}
LIMIT = stats.chi2.ppf(0.95, 1) / 2
both_fits = pytest.mark.parametrize("fit", [pf.fit_exact, fit_paths], ids=["exact", "paths"])


def fitted(fit, lines, **columns):
    times = columns.pop("time", range(len(next(iter(columns.values())))))
    return fit(pf.ReactionNetwork(lines), pd.DataFrame({"time": times, **columns}), **QUIET)


def assert_ends(row, lower, upper):
    for name, expected in (("lower", lower), ("upper", upper)):
        assert expected in (0, np.inf) or row[f"{name}_mcse"] < 0.05 * expected
        slack = 0 if expected in (0, np.inf) else 5 * row[f"{name}_mcse"] + 3e-3 * expected
        assert row[name] == pytest.approx(expected, abs=slack)


def crossing(profile, top, limit, far):
    return optimize.brentq(lambda x: profile(top) - profile(x) - limit, top, far)


def immigration_loglik(counts, gap, birth, death):
    stay, survivors = np.exp(-death * gap), np.arange(max(counts) + 1)
    before, after = np.array(counts)[:-1, None], np.array(counts)[1:, None]
    arrive = stats.poisson.pmf(after - survivors, birth / death * -np.expm1(-death * gap))
    return np.log((stats.binom.pmf(survivors, before, stay) * arrive).sum(axis=1) + 1e-300).sum()


def best_over(function, guess):
    return -optimize.minimize_scalar(lambda u: -function(guess * np.exp(u)), bounds=(-3, 3)).fun


@both_fits
@pytest.mark.parametrize("prob", [0.5, 0.99])
def test_one_rate(fit, prob):
    def loglik(rate):
        return stats.binom.logpmf([7, 5], [10, 7], np.exp(-rate)).sum()

    table = pf.profile(fitted(fit, "X -> 0 @ k", X=[10, 7, 5]), prob=prob, **QUIET)
    limit = stats.chi2.ppf(prob, 1) / 2
    assert_ends(table.loc["k"], *(crossing(loglik, np.log(17 / 12), limit, far) for far in (1e-3, 5)))


@both_fits
def test_birth_death(fit):
    case, result = load("birth_death")[0], fitted_case("birth_death", fit)
    counts, (birth, death) = result["observed_data"]["X"].values, case["mle"].values()

    def profile(rate):
        return best_over(lambda other: immigration_loglik(counts, 5, rate, other), rate * death / birth)

    row = pf.profile(result, var_names=["c1"], **QUIET).loc["c1"]
    assert_ends(row, *(crossing(profile, birth, LIMIT, far) for far in (0.1, 3)))
    assert row["upper_mcse"] / row["upper"] < 0.12 * case["se_log"]["c1"]


def test_wear_agrees_with_the_exact_likelihood():
    exact, sampled = (pf.profile(fitted_case("wear", fit), **QUIET) for fit in (pf.fit_exact, fit_paths))
    for name in exact.index:
        assert_ends(sampled.loc[name], *exact.loc[name, ["lower", "upper"]])


@both_fits
@pytest.mark.filterwarnings("ignore:The data barely determine", "ignore::pymc_frem.ConvergenceWarning")
def test_sparse_data_give_no_upper_bound(fit):
    counts = [5, 7, 6, 8, 5, 3, 2, 5, 4, 7, 3, 4, 6, 9, 6, 3]

    def profile(death):
        return best_over(lambda birth: immigration_loglik(counts, 1, birth, death), 5 * death)

    top = optimize.minimize_scalar(lambda death: -profile(death), bounds=(0.3, 5)).x
    assert profile(top) - profile(50) < LIMIT / 2
    table = pf.profile(fitted(fit, ["0 -> X @ birth", "X -> 0 @ death"], X=counts), var_names="death", **QUIET)
    assert_ends(table.loc["death"], crossing(profile, top, LIMIT, 0.05), np.inf)


@pytest.mark.parametrize("fit", [pf.fit_exact, pf.fit_frem], ids=["exact", "auto"])
@pytest.mark.filterwarnings("ignore:The data barely determine")
def test_a_long_ridge_is_walked_in_seconds(fit):
    network = pf.ReactionNetwork(["0 -> X @ a", "X -> 0 @ b"])
    data = network.simulate({"a": 5, "b": 0.5}, initial={"X": 3}, times=np.arange(25), random_seed=1)
    result, began = fit(network, data, **QUIET), time.process_time()
    assert pf.profile(result, **QUIET)["upper"].tolist() == [np.inf, np.inf]
    assert time.process_time() - began < 20


@both_fits
@pytest.mark.filterwarnings("ignore:The data barely determine", "ignore:The likelihood is not clearly at a top")
def test_a_reaction_that_need_not_exist_has_no_lower_bound(fit):
    result = fitted(fit, ["0 -> X @ one", "0 -> 2 X @ two"], X=np.cumsum([0, 0, 2, 1, 0, 4, 1, 2, 0, 3, 1]))
    row = pf.profile(result, **QUIET).loc["two"]
    assert row["lower"] == 0 < row["estimate"] < row["upper"] < 2


@both_fits
@pytest.mark.filterwarnings("ignore:The data are best explained")
def test_an_estimate_of_zero_has_the_exact_bound(fit):
    result = fitted(fit, ["0 -> X @ a", "0 -> Y @ b"], time=[0, 10], X=[0, 4], Y=[0, 0])
    assert_ends(pf.profile(result, **QUIET).loc["b"], 0, -np.log(0.05) / 10)


@both_fits
def test_a_probability_of_detection(fit):
    """The count stays 12, so the measurements are binomial."""
    seen, network = [9, 11, 10, 12, 8], pf.ReactionNetwork("X -> 0 @ 0")
    table = pd.DataFrame({"time": range(1, 6), "X": seen})
    data = pf.Observations(table, noise={"X": pf.BinomialNoise("p")}, initial={"X": 12}, t0=0)
    ends = (crossing(lambda p: stats.binom.logpmf(seen, 12, p).sum(), 50 / 60, LIMIT, far) for far in (0.3, 0.999))
    assert_ends(pf.profile(fit(network, data, **QUIET), **QUIET).loc["p"], *ends)


def test_a_fit_that_is_not_at_its_maximum_is_found_out(sir_fit):
    fit = group(sir_fit, "fit")
    off = fit.assign(estimate=fit["estimate"] * [1.1, 1], loglik=fit["loglik"] - 1.25)
    with pytest.warns(pf.ConvergenceWarning, match="likelihood is higher by .* at beta"):
        pf.profile(wrap({"fit": off, "observed_data": group(sir_fit, "observed_data")}, {}), var_names="beta", **QUIET)


def test_a_spent_budget_gives_no_number(sir_fit):
    with pytest.warns(pf.ConvergenceWarning, match="could be followed only to"):
        table = pf.profile(sir_fit, var_names="beta", max_events=1, **QUIET)
    assert table[["lower", "upper"]].isna().all(axis=None)


def test_executors_files_and_progress(sir_fit, tmp_path, capsys):
    sir_fit.to_netcdf(str(tmp_path / "fit.nc"))
    with ThreadPoolExecutor(2) as pool:
        remote = pf.profile(tmp_path / "fit.nc", executor=pool, random_seed=1)
    assert "4 of 4 sides" in capsys.readouterr().err
    assert remote.equals(pf.profile(sir_fit, cores=1, **QUIET))


@pytest.mark.parametrize("options", [{"prob": 95}, {"prob": 1}, {"var_names": ["delta"]}, {"tolerance": 0}])
def test_bad_options_are_named(sir_fit, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        pf.profile(sir_fit, **options)
