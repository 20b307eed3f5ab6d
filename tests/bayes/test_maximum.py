"""Fits over a model's own variables, against closed forms and against ordinary fits in other coordinates."""

from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, stats

import pymc_frem as pf
from tests.bayes.models import DATA, NETWORK, ORDERED, pointwise
from tests.cases import fit_paths

QUIET = {"progressbar": False, "draws": 50, "random_seed": 1, "cores": 1}
ARRIVALS = pf.ReactionNetwork(["0 -> X @ rate"])
DOSE = np.array([0.0, 1.0, 3.0])


def srn(birth, death, name="y", data=DATA):
    return pf.SRN(name, NETWORK, rates={"birth": birth, "death": death}, observed=data, likelihood="frem")


def arrivals(rate, counts, name="y"):
    """A Poisson count on each path, in a unit of time."""
    rows = [(path, time, time * count) for path, count in enumerate(counts) for time in (0, 1)]
    return pf.SRN(name, ARRIVALS, rates={"rate": rate}, observed=pd.DataFrame(rows, columns=["path", "time", "X"]))


def closed(birth, death):
    """The log-likelihood of `DATA`, at rates that are scalars or have an entry for each path."""
    return pointwise(*(np.broadcast_to(own, 3)[:, None, None] for own in (birth, death))).sum()


def top(loglik, start):
    """The maximum, the covariance there and the value."""
    options = {"xatol": 1e-7, "fatol": 1e-11, "maxfev": 5000}
    x = optimize.minimize(lambda x: -loglik(*x), start, method="Nelder-Mead", options=options).x
    steps = 1e-3 * np.eye(len(x))

    def bend(a, b):
        return sum(s * t * loglik(*(x + s * a + t * b)) for s in (1, -1) for t in (1, -1)) / 4e-6

    return x, np.linalg.inv([[-bend(a, b) for a in steps] for b in steps]), loglik(*x)


def assert_at(result, names, expected):
    (x, covariance, loglik), table = expected, pf.summary(result)
    own, se = table.loc[names], np.sqrt(np.diag(covariance))
    assert table.attrs["converged"]
    assert (own["mcse"] <= 0.051 * own["se"]).all()
    assert (np.abs(own["estimate"] - x) < 4 * own["mcse"] + 0.003 * se).all()
    assert own["se"].values == pytest.approx(se, rel=0.1 if result["fit"]["events"] else 0.01)
    assert table.attrs["loglik"] == pytest.approx(loglik, abs=4 * table.attrs["loglik_mcse"] + 0.002)
    assert table.attrs["aic"] == pytest.approx(2 * len(names) - 2 * table.attrs["loglik"])


@cache
def by_level():
    with pm.Model() as model:
        level, life = pm.LogNormal("level", 5, 0.01), pm.HalfNormal("life")
        pm.HalfNormal("unrelated")
        srn(pm.Deterministic("birth", level / life), 1 / life)
    return model, pf.fit_exact(model=model, **QUIET)


@pytest.mark.parametrize("fit", [pf.fit_exact, pf.fit_frem, fit_paths])
def test_rates_may_be_expressions(fit):
    result = fit(model=by_level()[0], **QUIET)
    assert_at(result, ["level", "life"], top(lambda level, life: closed(level / life, 1 / life), [4, 2]))
    table, ordinary = pf.summary(result), pf.summary(pf.fit_exact(NETWORK, DATA, **QUIET)).loc["birth"]
    assert list(table.index) == ["level", "life", "birth"]
    birth, columns = table.loc["birth"], ["se", "lower", "upper"]
    assert abs(birth["estimate"] - ordinary["estimate"]) < 4 * birth["mcse"] + 0.003 * birth["se"]
    assert birth[columns].values == pytest.approx(ordinary[columns].values, rel=0.15 if fit is fit_paths else 0.01)
    assert (birth["mcse"] > 0.005 * birth["se"]) == (fit is fit_paths)


@pytest.mark.parametrize("fit", [pf.fit_exact, fit_paths])
def test_a_rate_may_be_a_curved_function_of_a_covariate(fit):
    with pm.Model():
        srn(pm.HalfNormal("base") + pm.Normal("slope") * DOSE, 0.5)
        result = fit(**QUIET)
    assert_at(result, ["base", "slope"], top(lambda a, b: closed(a + b * DOSE, 0.5), [2, 0.1]))


def test_the_bend_of_an_expression_is_part_of_the_information():
    counts, x = np.array([9, 2, 30, 12]), np.arange(4.0)
    with pm.Model():
        arrivals(pm.HalfNormal("a") + pm.HalfNormal("b") * x, counts)
        result = pf.fit_exact(**QUIET)
    expected = top(lambda a, b: stats.poisson.logpmf(counts, a + b * x).sum(), [5, 5])
    assert_at(result, ["a", "b"], expected)
    a, b = expected[0]
    slopes = np.array([np.ones(4), x])
    assert np.abs(np.linalg.inv(slopes / (a + b * x) @ slopes.T) / expected[1] - 1).max() > 0.05  # so it would show


def test_two_experiments_share_a_rate_and_one_is_noisy():
    decay, seen = pf.ReactionNetwork(["X -> 0 @ k"]), np.array([14, 9, 7])
    table = pd.DataFrame({"time": [1.0, 2.0, 3.0], "X": seen})
    noisy = pf.Observations(table, noise={"X": pf.BinomialNoise("p")}, initial={"X": 40}, t0=0)

    def loglik(birth, death, p):
        n, law, total = np.arange(41), 1.0 * (np.arange(41) == 40), closed(birth, death)
        for y in seen:
            law = law @ stats.binom.pmf(n, n[:, None], np.exp(-death)) * stats.binom.pmf(y, n, p)
        return total + np.log(law.sum())

    with pm.Model() as model:
        death = pm.HalfNormal("death")
        srn(pm.HalfNormal("birth"), death)
        pf.SRN("z", decay, rates={"k": death, "p": pm.Beta("p", 1, 1)}, observed=noisy)
    expected = top(loglik, [1.5, 0.4, 0.5])
    for fit in (pf.fit_exact, fit_paths):
        assert_at(result := fit(model=model, chains=2, **QUIET), ["birth", "death", "p"], expected)
    assert result["intervals"]["srn"].values.tolist() == ["y"] * 12 + ["z"] * 3
    assert result["intervals"]["engine"].values.tolist() == ["bridges"] * 12 + ["particles"] * 3


def test_fixed_effects_have_their_labels_and_predict():
    counts = np.array([12, 40, 25])
    with pm.Model(coords={"site": [2, 7, 0, 1]}) as model:  # there is no path 7
        rate = pm.HalfNormal("rate", dims="site")
        pm.Deterministic("wait", 1 / rate, dims="site")
        arrivals(rate, counts)
        result = pf.fit_exact(**QUIET | {"draws": 200})
    table = pf.summary(result)
    own = table.loc[[f"rate[{k}]" for k in range(3)]]
    assert own["estimate"].values == pytest.approx(counts, rel=1e-4)
    assert own["se"].values == pytest.approx(np.sqrt(counts), rel=1e-3)
    assert table.loc["wait[1]", ["lower", "upper"]].values == pytest.approx(1 / own.iloc[1][["upper", "lower"]].values)
    assert "rate[7]" not in table.index
    assert result["posterior"]["wait"].dims == ("chain", "draw", "site")
    rates = result["posterior"]["rate"].sel(site=[0, 1, 2]).values
    off = np.abs(result["log_likelihood"]["y"].values - stats.poisson.logpmf(counts, rates)).max(axis=2)
    assert np.median(off) < 0.05  # the goal of a surrogate of exact values
    assert (off < 4 * result["log_likelihood"]["y_loglik_mcse"].values + 1e-3).all()
    drawn = pm.sample_posterior_predictive(result, model, random_seed=1, progressbar=False)["posterior_predictive"]
    assert (np.abs(drawn["y"].values[0, :, :, 0].mean(axis=0) - counts) < 4 * np.sqrt(2 * counts / 200) + 0.5).all()


def test_a_covariate_may_be_far_from_zero():
    year = 2000.0 + np.arange(15)
    counts = np.random.default_rng(1).poisson(8 * np.exp(0.1 * (year - 2007)))
    with pm.Model():
        arrivals(pm.math.exp(np.column_stack([year**0, year]) @ pm.Flat("beta", shape=2)), counts)
        table = pf.summary(pf.fit_exact(chains=2, **QUIET))
    x, covariance, _ = top(lambda a, b: stats.poisson.logpmf(counts, np.exp(a + b * (year - 2007))).sum(), [2, 0])
    back = np.array([[1, -2007], [0, 1]])
    assert table["estimate"].values == pytest.approx(back @ x, rel=1e-3)
    assert table["se"].values == pytest.approx(np.sqrt(np.diag(back @ covariance @ back.T)), rel=2e-3)


def test_other_data_on_the_same_variables_count():
    assays = np.array([310.0, 520.0, 450.0, 380.0, 405.0, 290.0])
    with pm.Model():
        death = pm.HalfNormal("death")
        srn(2.0, death)
        pm.Normal("assay", 1000 * death, 100 * pm.HalfNormal("sd"), observed=assays)
        pm.Normal("apart", pm.Normal("mean"), observed=[1.0, 2.0])
        result = pf.fit_exact(**QUIET)
    expected = top(lambda k, sd: closed(2.0, k) + stats.norm.logpdf(assays, 1000 * k, 100 * sd).sum(), [0.4, 1])
    assert_at(result, ["death", "sd"], expected)
    with pytest.warns(UserWarning, match="data differ between 'one' and 'more'"):
        pf.compare({"one": by_level()[1], "more": result})


def test_a_support_is_a_range():
    with pm.Model():
        share = pm.Uniform("share", 0.2, 0.5)
        pm.Deterministic("twice", 2 * share)
        arrivals(20 * share, [14, 16])
        with pytest.warns(UserWarning, match="share is 0.5, the edge of its range"):
            table = pf.summary(pf.fit_exact(**QUIET))
    bound = optimize.brentq(lambda x: 30 * np.log(0.5 / x) - 40 * (0.5 - x) + np.log(0.05), 0.2, 0.5)
    assert table.loc["share", ["estimate", "lower", "upper"]].values == pytest.approx([0.5, bound, 0.5], rel=2e-3)
    assert table.loc["twice", "estimate"] == 1.0
    assert table["se"].isna().all()


def test_a_rate_of_zero_has_its_exact_bound():
    with pm.Model():
        arrivals(2 * pm.HalfNormal("rate", shape=2), [0, 9])
        with pytest.warns(UserWarning, match=r"rate\[0\] is 0"):
            table = pf.summary(pf.fit_exact(**QUIET))
    assert table["estimate"].values == pytest.approx([0.0, 4.5], rel=1e-3)
    assert table.loc["rate[0]", "upper"] == pytest.approx(-np.log(0.05) / 2, rel=2e-3)


def test_what_the_data_cannot_tell_is_not_converged():
    twice = pf.ReactionNetwork(["0 -> X @ a", "0 -> X @ b"])
    data = pd.DataFrame({"time": [0, 1, 2], "X": [0, 20, 45]})
    with pm.Model():
        pf.SRN("y", twice, rates={"a": 2 * pm.HalfNormal("a"), "b": pm.HalfNormal("b")}, observed=data)
        with pytest.warns(pf.ConvergenceWarning, match="do not determine every rate"):
            result = pf.fit_exact(**QUIET)
    assert np.isinf(result["fit"]["se"]).all()


def test_starts_in_different_optima_are_reported():
    with pm.Model():
        arrivals(pm.Normal("root") ** 2, [25, 25])
        with pytest.warns(pf.ConvergenceWarning, match="cannot choose between"):
            result = pf.fit_exact(chains=2, initvals=[{"root": 4}, {"root": -4}], **QUIET)
    assert sorted(result["optima"]["estimate"].values.ravel()) == pytest.approx([-5, 5], rel=1e-2)


def test_a_plain_model_keeps_its_verbs_and_gains_its_deterministics():
    with pm.Model():
        birth, death = pm.HalfNormal("birth"), pm.HalfNormal("death")
        pm.Deterministic("level", birth / death)
        pm.Deterministic("high", birth / death > 4)
        pm.Deterministic("noisy", birth + pm.Normal("other"))
        srn(birth, death)
        result = pf.fit_exact(**QUIET)
    table, ordinary = pf.summary(result), pf.fit_exact(NETWORK, DATA, **QUIET)
    assert list(table.index) == list(result["posterior"].data_vars) == ["birth", "death", "level", "high"]
    assert table.iloc[:2].equals(pf.summary(ordinary))
    assert table.attrs["aic"] == ordinary["fit"]["aic"].item()
    assert table.loc["level"].values[:4] == pytest.approx(pf.summary(by_level()[1]).loc["level"].values[:4], rel=2e-3)
    assert np.isnan(table.loc["high", "se"])
    assert list(pf.profile(result, progressbar=False).index) == ["birth", "death"]
    assert len(NETWORK.simulate(like=result, random_seed=1)["X"].values.ravel()) == ORDERED.size


def test_a_plain_estimate_outside_its_prior_is_pointed_out():
    with pm.Model():
        arrivals(pm.Uniform("rate", 0, 5), [8, 10])
        with pytest.warns(UserWarning, match="rate, 9, lies outside its prior's support"):
            pf.fit_exact(**QUIET)


def test_a_general_result_is_saved_compared_and_repeated(tmp_path):
    model, result = by_level()
    result.to_netcdf(file := tmp_path / "fit.nc")
    assert pf.summary(az.from_netcdf(file)).equals(pf.summary(result))
    assert pf.summary(pf.fit_exact(model=model, **QUIET)).equals(pf.summary(result))
    table = pf.compare({"general": result, "ordinary": pf.fit_exact(NETWORK, DATA, **QUIET)}).loc["birth"]
    assert table["aic"].iloc[0] == pytest.approx(table["aic"].iloc[1], abs=1e-3)
    with pytest.raises(ValueError, match="needs the fit of one network"):
        NETWORK.simulate(like=result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "em"}, "published EM"),
        ({"initvals": {"life": -1}}, "'life' the value -1"),
        ({"initvals": {"life": [1, 2]}}, "numbers of shape"),
        ({"initvals": {"birth": 1}}, "not one of: level, life"),
    ],
)
def test_options_that_do_not_suit_a_general_model_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        pf.fit_frem(model=by_level()[0], **options)


@pytest.mark.parametrize(
    ("birth", "message"),
    [
        (lambda k: pm.LogNormal("own", k, shape=3), "prior of 'own' depends on the variable 'k'.*hierarchical"),
        (lambda k: pm.math.exp(pm.Normal("mu") + k * pm.Normal("z", shape=3)), "entries of 'z'.*hierarchical"),
        (lambda k: pm.math.exp(k * pm.Normal("z", shape=2))[[0, 0, 1]], "entries of 'z'.*hierarchical"),
        (lambda k: k * pm.HalfNormal("c"), "'k', 'c' enter the likelihood only as a combination"),
        (lambda k: k + (pm.Normal("c") > 0), "'c' has no effect"),
        (lambda k: k * pm.Poisson("n", 2), "'n' is discrete"),
        (lambda k: k * pm.Dirichlet("w", np.ones(3)), "support of 'w' is not a range"),
        (lambda k: -k, "No valid start.*'birth' of 'y'"),
        (lambda k: k + pm.Normal.dist() ** 2, "random numbers"),
    ],
)
def test_a_model_with_no_maximum_to_find_is_refused(birth, message):
    with pm.Model():
        srn(birth(pm.HalfNormal("k")), 0.5)
        with pytest.raises(pf.ModelError, match=message):
            pf.fit_exact(chains=1, **QUIET)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_size_of_a_variable_does_not_matter(unit):
    counts, x = np.array([20, 25, 32, 50]), np.arange(4.0)
    with pm.Model():
        arrivals((pm.Normal("a") + pm.Normal("b") * x) / unit, counts)
        result = pf.fit_exact(chains=1, **QUIET)
    found, covariance, loglik = top(lambda a, b: stats.poisson.logpmf(counts, a + b * x).sum(), [20, 5])
    assert_at(result, ["a", "b"], (found * unit, covariance * unit**2, loglik))


def test_a_path_may_have_a_rate_of_zero():
    with pm.Model():
        arrivals(pm.HalfNormal("k") * DOSE, [0, 4, 9])
        result = pf.fit_exact(**QUIET)
    assert_at(result, ["k"], top(lambda k: stats.poisson.logpmf([0, 4, 9], k * DOSE).sum(), [3]))
    with pm.Model():
        arrivals(pm.HalfNormal("k") * DOSE, [1, 4, 9])
        with pytest.raises(pf.DataError, match="path 0"):
            pf.fit_exact(**QUIET)


def test_a_maximum_beyond_the_valid_rates_is_not_converged():
    with pm.Model():
        arrivals(pm.HalfNormal("a") + pm.Normal("b") * np.arange(4), [20, 9, 2, 0])
        with pytest.warns(pf.ConvergenceWarning, match="'rate' of 'y' .* for path 3"):
            assert not pf.fit_exact(chains=1, **QUIET)["fit"]["converged"]


@pytest.mark.filterwarnings("ignore:In the SRN")
@pytest.mark.parametrize("stationary", [False, True])
def test_combinations_that_only_the_network_makes_are_refused(stationary):
    snapshots = pf.Observations(pd.DataFrame({"path": range(3), "X": [4, 7, 5]}), stationary=True, initial={"X": 0})
    network = pf.ReactionNetwork(["0 -> X @ a", "X -> 0 @ b"] if stationary else ["0 -> X @ a * b", "X -> 0 @ 0.4"])
    with pm.Model():
        rates = {"a": 2 * pm.HalfNormal("a"), "b": pm.HalfNormal("b")}
        pf.SRN("y", network, rates=rates, observed=snapshots if stationary else DATA)
        with pytest.raises(pf.ModelError, match="only as a combination"):
            pf.fit_exact(chains=1, **QUIET)


@pytest.mark.parametrize("fit", [pf.fit_exact, fit_paths])
def test_noisy_paths_may_have_their_own_rates(fit):
    seen, decay = np.array([14, 9, 3]), pf.ReactionNetwork(["X -> 0 @ k"])
    table = pd.DataFrame({"path": range(3), "time": 1.0, "X": seen})
    noisy = pf.Observations(table, noise={"X": pf.BinomialNoise(0.5)}, initial={"X": 60}, t0=0)
    with pm.Model():
        pf.SRN("y", decay, rates={"k": pm.HalfNormal("k") * pm.math.exp(pm.Normal("b") * DOSE)}, observed=noisy)
        result = fit(chains=2, **QUIET)
    expected = top(lambda k, b: stats.binom.logpmf(seen, 60, np.exp(-k * np.exp(b * DOSE)) / 2).sum(), [1, 0.2])
    assert_at(result, ["k", "b"], expected)


def test_weighted_stages_with_exact_deaths_match_the_ordinary_fit():
    network = pf.ReactionNetwork(["Well -> Ill @ onset", "Ill -> Dead @ death"])
    design = {"initial": "Well", "times": range(5), "paths": 60, "state": "state", "exact": ["Dead"]}
    table = network.simulate({"onset": 0.4, "death": 0.5}, **design, random_seed=1).to_dataframe()
    data = pf.Observations(table.assign(n=1 + table["path"] % 3), state="state", exact=["Dead"], weight="n")
    with pm.Model():
        onset, life = pm.Exponential("onset", 1), pm.Exponential("life", 1)
        pf.SRN("y", network, rates={"onset": onset, "death": 1 / life}, observed=data)
        found = pf.summary(pf.fit_exact(progressbar=False))
    plain = pf.summary(pf.fit_exact(network, data, progressbar=False))
    assert found.attrs["loglik"] == pytest.approx(plain.attrs["loglik"], abs=1e-4)
    assert found.loc["onset", "se"] == pytest.approx(plain.loc["onset", "se"], rel=1e-2)
    assert found.loc["life", "estimate"] == pytest.approx(1 / plain.loc["death", "estimate"], rel=1e-3)
