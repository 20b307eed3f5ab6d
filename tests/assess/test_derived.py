"""Derived quantities against profiles that SciPy works out from closed forms."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import pymc_frem as pf
from pymc_frem.cli import main

QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}
TWO = ["0 -> X @ a", "0 -> Y @ b", "ratio = a / b", "both = X + Y", "half = 0.5"]
COUNTS = pd.DataFrame({"time": [0, 10], "X": [0, 40], "Y": [0, 25]})
GENE = pf.ReactionNetwork(["Off <-> On @ on, off", "On -> On + M @ make", "M -> 0 @ 1"])
FALL = stats.chi2.ppf(0.95, 1) / 2


@pytest.fixture(scope="module")
def two():
    return pf.fit_frem(pf.ReactionNetwork(TWO), COUNTS, **QUIET)


def fall_at(rates_of, value, counts=(40, 25)):
    """How far the Poisson likelihood must fall for a quantity to have a value. `rates_of` keeps it there."""

    def loss(free):
        return -stats.poisson.logpmf(counts, 10 * np.array(rates_of(value, free))).sum()

    return optimize.minimize_scalar(loss, bounds=(1e-9, 10)).fun + stats.poisson.logpmf(counts, counts).sum()


def test_the_delta_method_reads_definitions_constants_and_earlier_rows(two):
    table = pf.summary(two, derived={"r": "ratio", "gap": "a - b", "mean": "half * (gap + 2 * b)", "c": "half"})
    spread = np.sqrt(1 / 40 + 1 / 25)
    assert table.loc["r"].iloc[:4].tolist() == pytest.approx(
        1.6 * np.array([1, spread, *np.exp([-1.96 * spread, 1.96 * spread])]), rel=2e-3
    )
    assert table.loc["gap"].iloc[:2].tolist() == pytest.approx([1.5, np.sqrt(65) / 10], rel=2e-3)
    assert table.loc["mean"].iloc[:2].tolist() == pytest.approx([3.25, np.sqrt(65) / 20], rel=2e-3)
    assert table.loc["c"].iloc[:4].tolist() == [0.5, 0, 0.5, 0.5]
    assert table.attrs["status"]["r"] == "determined"


@pytest.mark.parametrize(
    ("text", "rates_of"),
    [
        ("a / b", lambda r, b: (r * b, b)),
        ("a - b", lambda gap, b: (max(gap + b, 1e-9), b)),
        ("a / (a + b)", lambda share, total: (share * total, (1 - share) * total)),
        ("log(a * b)", lambda log, b: (np.exp(log) / b, b)),
    ],
)
@pytest.mark.parametrize("method", ["auto", "accelerated"])
def test_a_profile_ends_where_the_likelihood_has_fallen(text, rates_of, method):
    fit = pf.fit_frem(pf.ReactionNetwork(TWO), COUNTS, method=method, chains=1, **QUIET)
    table = pf.profile(fit, derived={"q": text}, var_names="q", **QUIET)
    assert table.index.tolist() == ["q"]
    falls = [fall_at(rates_of, end) for end in table.loc["q", ["lower", "upper"]]]
    assert falls == pytest.approx([FALL, FALL], abs=0.01 if method == "auto" else 0.3)


def test_a_profile_by_leaps():
    noise = {"X": pf.BinomialNoise(0.5), "Y": pf.BinomialNoise(0.5)}
    data = pf.Observations(COUNTS[1:], noise=noise, initial={"X": 0, "Y": 0}, t0=0)
    fit = pf.fit_frem(pf.ReactionNetwork([*TWO, "step: 5"]), data, **QUIET)
    row = pf.profile(fit, derived={"q": "ratio"}, tolerance=0.02, **QUIET).loc["q"]
    assert [fall_at(lambda r, b: (r * b, b), end) for end in row[["lower", "upper"]]] == pytest.approx(
        [FALL] * 2, abs=0.25
    )


def test_a_burst_size_keeps_its_interval_where_the_rates_run_away():
    """In the limit of short bursts the counts are negative binomial, and their scale is the burst size."""
    counts = stats.nbinom.ppf((np.arange(300) + 0.5) / 300, 1.5, 1 / 5).astype(int)
    counts[-3:] += 12  # a heavy tail, which no finite rate of switching off would suit better
    data = pf.Observations(pd.DataFrame({"M": counts}), stationary=True, initial={"Off": 1, "On": 0})
    with pytest.warns(pf.ConvergenceWarning):
        table = pf.summary(pf.fit_frem(GENE, data, **QUIET), derived={"burst": "make / off"})
    assert table.loc["off", "upper"] == np.inf
    nodes, weights = np.polynomial.legendre.leggauss(400)
    levels, cells = np.unique(counts, return_counts=True)

    def loglik(on, burst, off):
        means = burst * off * special.betaincinv(on, off, 1 - ((nodes + 1) / 2) ** 3)
        return cells @ np.log(stats.poisson.pmf(levels[:, None], means) @ (1.5 * weights * ((nodes + 1) / 2) ** 2))

    def profile(burst):
        bounds = [(0.3, 6), (1e-6, 0.5)]
        return -optimize.minimize(
            lambda x: -loglik(x[0], burst, 1 / x[1]), [1.5, 0.01], method="Nelder-Mead", bounds=bounds
        ).fun

    estimate, lower, upper = table.loc["burst", ["estimate", "lower", "upper"]]
    top = optimize.minimize_scalar(lambda burst: -profile(burst), bounds=(2, 8), options={"xatol": 1e-3})
    assert estimate == pytest.approx(top.x, rel=0.02)
    assert [-top.fun - profile(end) for end in (lower, upper)] == pytest.approx([FALL, FALL], abs=0.05)
    assert table.attrs["status"]["burst"] == "weak"


def test_a_quantity_follows_a_rate_to_0_or_stays_clear_of_it():
    with pytest.warns(UserWarning, match="b is 0"):
        fit = pf.fit_frem(pf.ReactionNetwork(TWO), COUNTS.assign(Y=0), **QUIET)
    table = pf.summary(fit, derived={"share": "b / a", "total": "a + b", "r": "ratio"})
    assert table.loc["share", ["estimate", "lower"]].tolist() == [0, 0]
    assert fall_at(lambda share, a: (a, share * a), table.loc["share", "upper"], (40, 0)) == pytest.approx(
        3.0, abs=0.05
    )
    assert table.loc["r", ["estimate", "lower", "upper"]].tolist() == pytest.approx(
        [np.inf, 1 / table.loc["share", "upper"], np.inf], rel=0.02
    )
    assert fall_at(lambda total, _: (total, 0), table.loc["total", "upper"], (40, 0)) == pytest.approx(FALL, abs=0.05)
    assert [table.attrs["status"][name] for name in ("share", "total")] == ["edge", "weak"]


@pytest.mark.parametrize("text", ["1 - exp(-b)", "b - 0.1", "exp(-b)", "1 + b"])
def test_a_function_of_a_rate_at_0_has_the_ends_of_that_rate(text):
    with pytest.warns(UserWarning, match="b is 0"):
        fit = pf.fit_exact(pf.ReactionNetwork(TWO), COUNTS.assign(Y=0), **QUIET)
    ends = sorted(pd.eval(text, local_dict={"b": b}) for b in (0.0, -np.log(0.05) / 10))
    assert pf.summary(fit, derived={"q": text}).loc["q", ["lower", "upper"]].tolist() == pytest.approx(ends, abs=3e-3)


@pytest.mark.filterwarnings("ignore::pymc_frem.ConvergenceWarning")  # that an estimate is infinite
def test_a_function_of_a_rate_that_ran_away_has_its_bound():
    table = pd.DataFrame({"time": range(4), "X": [8, 5, 3, 1], "Y": 0, "Z": [0, 3, 5, 7]})
    fit = pf.fit_exact(pf.ReactionNetwork(["X -> Y @ a", "Y -> Z @ b"]), table, **QUIET)
    found = pf.summary(fit, derived={"stay": "1 / b", "steep": "b^-4", "less": "1 / b - 2", "same": "b"})
    stay = 1 / found.loc["b", "lower"]
    expected = [[0, 0, stay], [0, 0, stay**4], [-2, -2, stay - 2], [np.inf, 1 / stay, np.inf]]
    np.testing.assert_allclose(found[["estimate", "lower", "upper"]][2:], expected, rtol=0.02)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("idle", [0, 1])
def test_an_effect_that_ran_away(idle):
    """One arm has no event, so the other's rate is a binomial's, whichever arm that is."""
    network = pf.ReactionNetwork(["covariates: z", "b in (-inf, inf)", "X -> 0 @ k * exp(b * z)"])
    table = pd.DataFrame(
        {"path": [0, 0, 1, 1], "time": [0, 1] * 2, "X": [10, 10, 10, 4], "z": [idle] * 2 + [1 - idle] * 2}
    )
    fit = pf.fit_exact(network, table, **QUIET)
    found = pf.summary(fit, derived={"ratio": "exp(b)", "busy": f"k * exp(b * {1 - idle})"})
    np.testing.assert_allclose(
        found.loc["ratio", ["lower", "upper"]], np.exp(found.loc["b", ["lower", "upper"]]), rtol=0.03
    )
    if not idle:
        levels = stats.binom.logpmf(4, 10, np.exp(-found.loc["busy", ["estimate", "lower", "upper"]]))
        assert levels[0] - levels[1:] == pytest.approx([FALL, FALL], abs=0.05)


def test_on_a_ridge_only_the_product_is_determined():
    network = pf.ReactionNetwork(["0 -> X @ a"])
    data = pf.Observations(COUNTS[["time", "X"]][1:], noise={"X": pf.BinomialNoise("p")}, initial={"X": 0}, t0=0)
    with pytest.warns(pf.ConvergenceWarning):
        table = pf.summary(pf.fit_frem(network, data, **QUIET), derived={"seen": "a * p"})
    assert table.loc["seen", "estimate"] == pytest.approx(4, rel=0.01)
    falls = [fall_at(lambda seen, _: (seen, 2.5), end) for end in table.loc["seen", ["lower", "upper"]]]
    assert falls == pytest.approx([FALL, FALL], abs=0.05)


def test_groups_give_a_row_for_each_label():
    network = pf.ReactionNetwork(["for g in u, v", "0 -> X[g] @ a[g]"])
    fit = pf.fit_frem(network, COUNTS.rename(columns={"X": "X[u]", "Y": "X[v]"}), **QUIET)
    table = pf.summary(fit, derived={"share[g]": "a[g] / sum(a[g] for g)", "all of them": "sum(a[g] for g)"})
    assert table["estimate"][2:].to_dict() == pytest.approx(
        {"share[u]": 40 / 65, "share[v]": 25 / 65, "all of them": 6.5}, rel=1e-3
    )
    with pytest.raises(pf.ModelError, match="needs that too"):
        pf.summary(fit, derived={"twice": "2 * a[g]"})


@pytest.mark.parametrize(
    ("derived", "words"),
    [
        ({"q": "a / c"}, "'c' is no parameter"),
        ({"q": "both"}, "see `forecast`"),
        ({"a": "2 * b"}, "a row already"),
        ({"q": "0,5 * a"}, "one expression"),
        ({"q": "__import__('os')"}, "for 'q'"),
        ({"q": 3}, "must be text"),
        (["a / b"], "must be a dict"),
    ],
)
def test_bad_quantities_are_refused(two, derived, words):
    with pytest.raises(ValueError, match=words):
        pf.summary(two, derived=derived)


def test_a_step_has_no_error(two):
    assert pf.summary(two, derived={"q": "a > b"}).loc["q"].iloc[:2].tolist() == pytest.approx([1, np.nan], nan_ok=True)
    with pytest.raises(pf.ModelError, match="no slope"):
        pf.profile(two, derived={"q": "a > b"}, **QUIET)


def test_many_fits_and_the_command_line(tmp_path, capsys):
    table = pd.concat([COUNTS.assign(site="p"), COUNTS.assign(site="q", Y=[0, 20])])
    found = pf.fit_each(pf.ReactionNetwork(TWO), table, by="site", derived={"r": "ratio"}, **QUIET)
    assert found["estimate", "r"].tolist() == pytest.approx([1.6, 2], rel=1e-3)
    (tmp_path / "model.txt").write_text("\n".join(TWO))
    COUNTS.to_csv(tmp_path / "data.csv", index=False)
    command = ["fit", str(tmp_path / "model.txt"), str(tmp_path / "data.csv"), "--json", "--quiet", "--derived"]
    assert main([*command, "r=ratio"]) == 0
    assert json.loads(capsys.readouterr().out)["parameters"]["r"]["estimate"] == pytest.approx(1.6, rel=1e-3)
    assert main([*command, "r=c"]) == 2
