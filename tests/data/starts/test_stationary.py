"""Snapshots against closed forms, and the networks that have no stationary law."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymc_frem as pf
from pymc_frem.data.binding import bind
from pymc_frem.data.pieces.problem import pose
from pymc_frem.estimation.verdict.identifiability import unidentified
from tests.recorded import STUDIES

ARRIVALS = ["0 -> X @ k", "X -> 0 @ 1"]


def snapshots(counts=(3, 4, 6, 1), **options):
    return pf.Observations(pd.DataFrame({"X": counts}), stationary=True, **options)


def loglik(lines, data, k=1.0, method="exact"):
    return pf.loglik(pf.ReactionNetwork(lines), data, {"k": k}, method=method, cores=1, random_seed=1)


@pytest.mark.parametrize("method", ["exact", "frem"])
@pytest.mark.parametrize(("k", "counts"), [(3, [3, 120]), (500, [3, 500]), (5000, [5000, 5100])])
def test_a_row_far_in_a_tail_keeps_its_probability(k, counts, method):
    got = loglik(ARRIVALS, snapshots(counts), k, method)
    np.testing.assert_allclose(got.pointwise, stats.poisson.logpmf(counts, k), atol=1e-6)
    assert got.gradient["k"] == pytest.approx(sum(counts) / k - 2)


@pytest.mark.parametrize("method", ["exact", "frem"])
def test_a_noisy_row_far_in_a_tail_does_too(method):
    got, counts = loglik(ARRIVALS, snapshots([130], noise={"X": pf.NormalNoise(1)}), 3, method), np.arange(200)
    logs = stats.poisson.logpmf(counts, 3) + stats.norm.logpdf(130, counts)
    assert got.value == pytest.approx(special.logsumexp(logs), abs=5 * got.mcse + 1e-6)
    mean = special.softmax(logs) @ counts
    assert got.gradient["k"] == pytest.approx(mean / 3 - 1, abs=5 * got.gradient_mcse["k"] + 1e-6)


@pytest.mark.parametrize("method", ["exact", "frem"])
@pytest.mark.parametrize("noise", [{}, {"X": pf.NormalNoise(1)}])
def test_a_row_beyond_the_tails_is_named(noise, method):
    with pytest.raises(pf.DataError, match=r"path 1.*X = 400.*too far in the tail"):
        loglik(ARRIVALS, snapshots([3, 400], noise=noise), 3, method)


def test_many_cells_are_few_pieces():
    counts = np.random.default_rng(1).poisson(20, 100_000)
    assert len(pose(bind(pf.ReactionNetwork(ARRIVALS), snapshots(counts))).count) == len(set(counts))
    np.testing.assert_allclose(loglik(ARRIVALS, snapshots(counts), 20).pointwise, stats.poisson.logpmf(counts, 20))


def test_equal_snapshots_at_one_time_are_one_piece():
    study = STUDIES["timed snapshots"]
    assert sorted(pose(bind(study.network, study.data)).count) == [1, 1, 2, 2]


def test_a_fit_stays_where_the_law_exists():
    counts = np.random.default_rng(1).negative_binomial(2, 0.1, 500)
    network = pf.ReactionNetwork([*ARRIVALS, "X -> 2 X @ b"])
    k, b = pf.summary(pf.fit_exact(network, snapshots(counts), cores=1, progressbar=False))["estimate"]
    assert k / (1 - b) == pytest.approx(counts.mean(), rel=1e-3)
    assert special.digamma(counts + k / b).mean() - special.digamma(k / b) == pytest.approx(-np.log1p(-b), rel=1e-3)


def test_a_slow_step_with_no_way_back_is_taken():
    lines = ["G -> A @ 0.00001", "G -> G + X @ 9", "A -> A + X @ k", "X -> 0 @ 1"]
    got = loglik(lines, snapshots(initial={"G": 1, "A": 0}))
    assert got.value == pytest.approx(stats.poisson.logpmf([3, 4, 6, 1], 1).sum())


@pytest.mark.parametrize(
    ("lines", "initial", "reason"),
    [
        (["0 -> X @ k"], {}, "X grows without bound"),
        ([*ARRIVALS, "X -> 2 X @ 2"], {}, "X grows without bound"),
        (["X -> 2 X @ k", "X -> 0 @ 2"], {}, "it ends at X = 0"),
        (["X + Y -> 2 X @ k", "X + Y -> 2 Y @ 1"], {"X": 4, "Y": 4}, "two fates"),
        (
            ["G -> A @ 1", "G -> B @ 0.01", "A -> A + X @ k", "B -> B + X @ 9", "X -> 0 @ 1"],
            {"G": 1, "A": 0, "B": 0},
            "two fates",
        ),
    ],
)
def test_a_network_with_no_stationary_law_is_refused_with_the_reason(lines, initial, reason):
    with pytest.raises(pf.ModelError, match=f"no stationary law.*{reason}"):
        loglik(lines, snapshots(initial=initial))


@pytest.mark.parametrize("lines", [["X -> Y @ k", "Y -> X @ 1"], ["0 -> 2 X @ k", "2 X -> 0 @ 1"]])
def test_a_count_that_the_law_remembers_must_be_given(lines):
    with pytest.raises(pf.DataError, match="`initial` must give a count of 'X'"):
        loglik(lines, snapshots([0, 2, 4, 4]))


@pytest.mark.parametrize(
    "lines",
    [
        ["0 -> X @ k", "X -> 0 @ d"],
        ["0 => X @ a + k * X / (K + X)", "X -> 0 @ d"],
        ["0 -> X @ k", "X -> 0 @ d", "X -> X + Unseen @ 1"],
    ],
)
def test_snapshots_need_a_fixed_rate(lines):
    with pytest.raises(pf.ModelError, match=r"common factor.*`d = 1`"):
        pf.fit_frem(pf.ReactionNetwork(lines), snapshots())


def test_each_separate_part_needs_one():
    data = pf.Observations(pd.DataFrame({"X": [1, 2], "Y": [3, 1]}), stationary=True)
    assert "`d = 1`" in unidentified(bind(pf.ReactionNetwork([*ARRIVALS, "0 -> Y @ c", "Y -> 0 @ d"]), data))


@pytest.mark.parametrize("lines", [ARRIVALS, ["0 -> X @ k", "X -> 0 @ 1 / k"]])
def test_rates_that_cannot_all_speed_up_are_let_through(lines):
    assert unidentified(bind(pf.ReactionNetwork(lines), snapshots())) is None


def switch(low, middle, power, k):
    """A gene that drives itself, and the log of its stationary law."""
    n = np.arange(1500.0)
    logs = np.append(0, np.cumsum(np.log((low + k * n**power / (middle**power + n**power)) / (n + 1))))
    return [f"0 => X @ {low} + k * X^{power} / ({middle}^{power} + X^{power})", "X -> 0 @ 1"], special.log_softmax(logs)


@pytest.mark.parametrize("k", [70, 100, 200])
def test_a_mode_beyond_a_valley_is_found(k):
    lines, logs = switch(2, 30, 4, k)
    assert loglik(lines, snapshots([2]), k).value == pytest.approx(logs[2], abs=1e-4)


def test_a_valley_too_deep_for_the_arithmetic_is_refused():
    with pytest.raises(pf.ModelError, match="passes so rarely"):
        loglik(switch(10, 80, 8, 250)[0], snapshots([10]), 250)
