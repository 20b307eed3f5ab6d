"""The Gaussian limit against exact answers: its value, its estimate of its own error, and where fits use it."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_frem as pf
from pymc_frem._workers import Seed
from pymc_frem.data.binding import bind
from pymc_frem.data.pieces.problem import pose
from pymc_frem.likelihood.limit.engine import GaussianLimit
from pymc_frem.likelihood.recipe import Recipe
from tests import large_counts as exact
from tests.cases import SYNTHETIC, load

QUIET = {"random_seed": 1, "progressbar": False}
DECAY = pf.ReactionNetwork("X -> 0 @ k")
CELLS = pf.ReactionNetwork(["X -> 2 X @ birth", "X -> 0 @ death"])
ARRIVALS = pf.ReactionNetwork(["0 -> X @ birth", "X -> 0 @ death"])
STEPS = pf.ReactionNetwork(["A -> B @ first", "B -> 0 @ second"])
FALLING = np.array([3000, 2441, 2019, 1640, 1361])


def table(counts, name="X", first=0):
    return pd.DataFrame({"time": first + np.arange(len(counts)), name: counts})


def cells(count, intervals):
    """Birth at 0.5 and death at 0.4, drawn an interval at a time."""
    generator, counts, growth = np.random.default_rng(1), [int(count)], np.expm1(0.1)
    lost, more = np.array([0.4, 0.5]) * growth / (0.5 * growth + 0.1)
    for _ in range(intervals):
        kept = generator.binomial(counts[-1], 1 - lost)
        counts.append(kept + generator.negative_binomial(kept, 1 - more))
    return np.array(counts)


def survivors(count, chances):
    generator, counts = np.random.default_rng(1), [int(count)]
    for chance in chances:
        counts.append(generator.binomial(counts[-1], chance))
    return np.array(counts)


def binomial(counts, hazards):
    return stats.binom.logpmf(counts[1:], counts[:-1], np.exp(-hazards)).sum()


def posed(network, data, rates):
    series = bind(network, data)
    return pose(series), series.parameters.inward(np.array(rates, float), "rates")


def check_error(network, data, rates, loglik):
    """Edgeworth's term must be most of what the limit lacks, in the value and in the score."""
    problem, values = posed(network, data, rates)
    here = GaussianLimit(problem).evaluate(values)

    def truth(*point):
        return loglik(*problem.series.parameters.outward(np.array(point)))

    lack, scale = truth(*values) - here.value, np.sqrt(np.abs(np.diag(here.information)))
    assert lack == pytest.approx(here.checks[:, 0].sum(), rel=0.1, abs=1e-3)
    assert abs(lack) <= here.truncation
    lack = exact.slope(truth, values, 1e-4) - here.score
    np.testing.assert_allclose(lack / scale, here.score_truncation / scale, rtol=0.15, atol=1e-3)


def check_fit(result, loglik):
    found, fit = pf.summary(result), result["fit"]
    best, se, top = exact.maximum(loglik, found["estimate"].to_numpy(), fit["covariance"].values)
    assert set(result["intervals"]["engine"].values) == {"gaussian"}
    assert found.attrs["converged"]
    assert (np.abs(found["estimate"] - best) < 1.2 * found["mcse"] + 0.01 * se).all()
    np.testing.assert_allclose(found["se"], se, rtol=0.02)
    assert found.attrs["loglik"] == pytest.approx(top, abs=found.attrs["loglik_mcse"] + 0.005)


def admitted(network, data, rates, tolerance=0.05):
    problem, values = posed(network, data, rates)
    likelihood = Recipe("auto", tolerance).make(problem, Seed(1))
    return likelihood._limited.widened(likelihood._costs, values, problem.count > 0).pieces


@pytest.mark.parametrize("outlier", [0, 400])
def test_the_error_is_predicted_even_for_a_row_far_in_the_tail(outlier):
    counts = cells(2000, 7) + outlier * (np.arange(8) == 7)
    check_error(CELLS, table(counts), [0.5, 0.4], exact.along(exact.birth_death, counts))


def test_two_species():
    data = table([5000, 3690, 2760, 2021], "A").assign(B=[1000, 1640, 1702, 1618])
    check_error(STEPS, data, [0.3, 0.5], exact.along(exact.two_steps, data[["A", "B"]]))


@pytest.mark.parametrize(
    ("lines", "rates", "counts"),
    [
        (["2 X -> 0 @ a", "0 -> 2 X @ b"], [4e-4, 150], {"X": [801, 677, 655]}),
        (["S + I -> 2 I @ a", "I -> R @ b"], [8e-4, 0.25], {"S": [500, 409], "I": [200, 226], "R": [0, 65]}),
        (["X => 0 @ a * X / (K + X)"], [900, 2000], {"X": [3000, 2459, 2010, 1570]}),
        (["A -> B @ a", "B -> 0 @ b"], [0.3, 0.5], {"A": [400, None], "B": [200, 210]}),
    ],
    ids=["jumps of 2", "a conserved total", "an unknown in a law", "a hidden species"],
)
def test_against_the_master_equation(lines, rates, counts):
    network, data = pf.ReactionNetwork(lines), pd.DataFrame(counts).rename_axis("time")
    problem, values = posed(network, data, rates)
    truth = pf.loglik(network, data, dict(zip(problem.series.parameters.names, rates, strict=True)), method="exact")
    here = GaussianLimit(problem).evaluate(values)
    assert truth.value - here.value == pytest.approx(here.checks[:, 0].sum(), abs=0.3 * here.truncation)
    scale = np.sqrt(here.fisher)
    np.testing.assert_allclose((truth.gradient * rates - here.score) / scale, here.score_truncation / scale, atol=0.01)


@pytest.mark.parametrize(
    ("noise", "size", "seen", "logp"),
    [
        (pf.NormalNoise("s"), 20, [2460.5, 2001.0], lambda y, x, s: stats.norm.logpdf(y, x, s)),
        (pf.PoissonNoise("s"), 2, [4950, 3990], lambda y, x, s: stats.poisson.logpmf(y, s * x)),
        (pf.BinomialNoise("s"), 0.9, [2180, 1822], stats.binom.logpmf),
        (pf.NegativeBinomialNoise("s"), 20, [2900, 1500], lambda y, x, s: stats.nbinom.logpmf(y, s, s / (s + x))),
        (pf.LogNormalNoise("s"), 0.01, [2420.0, 2030.0], lambda y, x, s: stats.lognorm.logpdf(y, s, scale=x)),
    ],
)
def test_each_noise(noise, size, seen, logp):
    def loglik(k, s):
        rows = [lambda _, now, y=y: logp(y, now, s) for y in seen]
        return exact.filtered_decay(FALLING[:1], np.ones(1), np.exp(-k), rows)

    data = pf.Observations(table(seen, first=1), noise={"X": noise}, initial={"X": 3000}, t0=0)
    check_error(DECAY, data, [0.2, size], loglik)


def test_an_estimated_start_that_is_measured():
    seen, first = [3020.0, 2460.5], np.arange(2800, 3200)

    def loglik(k, m):
        chances = stats.poisson.pmf(first, m) * stats.norm.pdf(seen[0], first, 20)
        return exact.filtered_decay(first, chances, np.exp(-k), [lambda _, now: stats.norm.logpdf(seen[1], now, 20)])

    data = pf.Observations(table(seen), noise={"X": pf.NormalNoise(20)}, initial={"X": "poisson(m)"})
    check_error(DECAY, data, [0.2, 3000], loglik)


def test_changes_from_a_poisson_start():
    changes, start = -np.diff(FALLING), {"X": stats.poisson(3000), "Y": 0}
    data = pf.Observations(table(changes, "new", 1), measure={"new": "change(Y)"}, initial=start, t0=0)

    def loglik(k):
        return stats.poisson.logpmf(changes, -3000 * np.diff(np.exp(-k * np.arange(5)))).sum()

    check_error(pf.ReactionNetwork("X -> Y @ k"), data, [0.2], loglik)


@pytest.mark.parametrize("count", [1e5, 1e9])
def test_a_fit_follows_the_narrow_ridge_of_birth_and_death(count):
    counts = cells(count, 10)
    check_fit(result := pf.fit_frem(CELLS, table(counts), **QUIET), exact.along(exact.birth_death, counts))
    # The growth rate is that of a weighted regression of each count on the one before.
    birth, death = result["fit"]["estimate"].values
    growth = birth - death
    variance = (birth + death) * -np.expm1(-growth) / growth / np.sum(counts[:-1])
    assert [1, -1] @ result["fit"]["covariance"].values @ [1, -1] == pytest.approx(variance, rel=0.02)


DOSE = np.array([0, 1, 3, 0, 2.0])


@pytest.mark.parametrize(
    ("lines", "hazards"),
    [
        (["time: t", "X -> 0 @ k * a^(t >= 1.5)"], lambda k, a: k * np.array([1, (1 + a) / 2, a, a])),
        (["time: t", "X -> 0 @ k * exp(a * t)"], lambda k, a: k * np.diff(np.exp(a * np.arange(5))) / a),
        (["covariates: dose", "X -> 0 @ k * exp(a * dose)"], lambda k, a: k * np.exp(a * DOSE[:-1])),
    ],
)
def test_rates_that_change(lines, hazards):
    counts = survivors(1e6, np.exp(-hazards(0.2, 0.3)))
    data = table(counts).assign(dose=DOSE) if "dose" in lines[0] else table(counts)
    check_fit(pf.fit_frem(pf.ReactionNetwork(lines), data, **QUIET), lambda k, a: binomial(counts, hazards(k, a)))


def test_weights():
    counts = survivors(1e6, [0.8] * 4)
    data = pf.Observations(table(counts).assign(copies=5), weight="copies")
    check_fit(pf.fit_frem(DECAY, data, **QUIET), lambda k: 5 * binomial(counts, k))


def test_a_rate_of_zero_gets_its_bound():
    counts = np.array([1000000, 800500, 640100, 511700, 408900])
    with pytest.warns(UserWarning, match="best explained if birth is 0, so that"):
        found = pf.summary(result := pf.fit_frem(ARRIVALS, table(counts), **QUIET))
    loglik, bound = exact.along(exact.arrivals, counts), found.loc["birth", "upper"]
    top = exact.maximum(lambda death: loglik(bound, death), found["estimate"].to_numpy()[1:], [[1e-7]])[2]
    assert result["fit"]["loglik"].item() - top == pytest.approx(-np.log(0.05), abs=0.02)


def test_a_flat_direction_is_named():
    data = pf.Observations(table(survivors(1e6, [0.8] * 4)), initial={"Y": 0})
    with pytest.warns(pf.ConvergenceWarning, match="do not determine every rate"):
        fit = pf.fit_frem(pf.ReactionNetwork(["X -> 0 @ a", "X -> Y @ b"]), data, **QUIET)["fit"]
    assert fit["upper"].values == pytest.approx([-np.log(0.8)] * 2, abs=0.002)  # either may be all of their sum


def test_where_the_limit_is_not_used():
    counts = survivors(1e5, [0.8] * 3)
    assert admitted(DECAY, table(counts), [0.22]).all()
    assert not admitted(DECAY, table(counts), [0.22], tolerance=1e-4).any()
    rare = pf.ReactionNetwork(["X -> 0 @ k", "X -> Y @ rare"])
    assert not admitted(rare, table(counts).assign(Y=[0, 2, 3, 3]), [0.22, 1e-5]).any()
    gene = pf.ReactionNetwork(["0 -> G @ on", "G -> 0 @ off", "G -> G + X @ make", "X -> 0 @ k"])
    assert not admitted(gene, pf.Observations(table(counts), initial={"G": 2}), [200, 100, 100, 0.22]).any()
    for start, used in (stats.poisson(1e5), True), (stats.randint(90_000, 110_000), False):
        data = pf.Observations(table(counts[1:], first=1), noise={"X": pf.NormalNoise(100)}, initial={"X": start}, t0=0)
        assert admitted(DECAY, data, [0.22]).all() == used


def test_a_row_far_in_the_tail_is_handed_back():
    counts = survivors(40_000, [0.8] * 6) + 1100 * (np.arange(7) == 6)
    assert admitted(DECAY, table(counts), [0.22]).all()
    found = pf.summary(result := pf.fit_frem(DECAY, table(counts), **QUIET)).loc["k"]
    assert result["intervals"]["engine"].values[-1] != "gaussian"
    assert found["estimate"] == pytest.approx(np.log(counts[:-1].sum() / counts[1:].sum()), abs=0.15 * found["se"])


def test_an_error_that_paths_cannot_afford_to_mend_is_reported():
    counts = survivors(1e8, [0.8] * 4) + 600_000 * (np.arange(5) == 4)
    with pytest.warns(pf.ConvergenceWarning, match="taken as normal"):
        fit = pf.fit_frem(DECAY, table(counts), **QUIET)["fit"]
    off = fit["estimate"].item() - np.log(counts[:-1].sum() / counts[1:].sum())
    assert abs(off) == pytest.approx(fit["mcse"].item(), rel=0.15)


def test_a_million_cells_and_the_verbs_that_follow(tmp_path):
    case, network, data = load("million_cells")
    result = pf.fit_frem(network, data, cores=1, checkpoint=tmp_path / "saved", **QUIET)
    found = pf.summary(result)
    assert found["estimate"].to_dict() == pytest.approx(case["mle"], abs=0.01 * case["se"]["birth"])
    assert found["se"].to_dict() == pytest.approx(case["se"], rel=0.01)
    at = pf.loglik(network, data, found["estimate"].to_dict())
    assert at.value == pytest.approx(case["loglik"], abs=1.5 * at.mcse)
    for again in {"cores": 2}, {"checkpoint": tmp_path / "saved"}:
        pd.testing.assert_frame_equal(pf.summary(pf.fit_frem(network, data, **again, **QUIET)), found)
    resumed = pf.summary(pf.fit_frem(resume=result, **QUIET))
    np.testing.assert_allclose(resumed["estimate"], found["estimate"], atol=0.01 * case["se"]["birth"])

    ends = pf.profile(result, **QUIET)
    counts = pd.read_csv(SYNTHETIC / "million_cells" / "data.csv")["X"]
    fall = case["loglik"] - exact.along(exact.birth_death, counts, 0.25)(*ends["upper"])
    assert fall == pytest.approx(1.92, abs=0.1)


def test_bootstrap_and_compare():
    data = table(survivors(1e5, [0.8] * 4))
    plain = pf.fit_frem(DECAY, data, **QUIET)
    spread = pf.bootstrap(plain, draws=40, **QUIET)["se"].item()
    assert spread == pytest.approx(plain["fit"]["se"].item(), rel=0.45)
    halved = pf.fit_frem(pf.ReactionNetwork("X -> 0 @ k * 2"), data, **QUIET)
    assert np.ptp(pf.compare({"plain": plain, "halved": halved})["aic"]) < 0.01
