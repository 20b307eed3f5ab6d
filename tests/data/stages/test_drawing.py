"""Simulated tables of stages, against matrix exponentials."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import pymc_frem as pf
from pymc_frem._workers import Seed
from pymc_frem.data.binding import bind
from pymc_frem.data.series.writing import as_dataset
from pymc_frem.data.simulated import codes_anew, replicate
from pymc_frem.data.stages.visits import last_rows, planned
from tests.individuals import MISREAD, ONSETS, PLAIN, RATES, STAGES, assert_shares, fit, model, table

N = 20_000


@pytest.mark.parametrize("onset", ONSETS)
def test_visits_and_exact_deaths_have_the_right_chances(onset):
    (network, chain), first = model(onset, misread=True), np.array([0.7, 0.3, 0.0])
    covariates = {"time": [0, 0.5], "x": [1.0, -0.5]} if onset == "step" else None
    options = {"noise": pf.Misclassification(MISREAD), "covariates": covariates, "times": [0, 1, 3], "paths": N}
    rows = table(network, initial={"Well": 0.7, "Ill": 0.3}, **options).to_dataframe()

    def at(t):
        early = chain.carry(RATES, 0, min(t, 0.5), SimpleNamespace(x=1.0))
        return first @ early @ chain.carry(RATES, min(t, 0.5), t, SimpleNamespace(x=-0.5))

    for t in (0, 1, 3):
        found = [((rows.time == t) & (rows.state == stage)).sum() / N for stage in STAGES[:2]]
        assert_shares(found, (at(t) @ chain.matrix(chain.misread(RATES), 1.0))[:2], N)
    deaths, times = rows[rows.state == "Dead"], [0.3, 0.8, 1.4, 2.2, 3]
    assert_shares([(deaths.time <= t).sum() / N for t in times], [at(t)[2] for t in times], N)
    assert set(deaths.index) <= set(rows.groupby("path").tail(1).index)


@pytest.mark.parametrize("exact", [None, ["Dead"], ["Ill", "Dead"], True])
def test_a_fit_takes_the_table_as_it_is_and_finds_the_rates(exact):
    """With exact onsets alone, a second one must not pass for a visit."""
    found = pf.summary(fit(PLAIN, table(exact=exact, paths=3000)))
    assert (np.abs(found["estimate"] - pd.Series(RATES)) < 4.5 * found["se"]).all()


@pytest.mark.parametrize("exact", [None, ["Dead"], ["Ill", "Dead"], True])
@pytest.mark.parametrize("t0", [0, -1])
def test_a_replicate_is_what_reading_its_table_gives(exact, t0):
    noise = pf.Misclassification(MISREAD) if exact in (None, ["Dead"]) else None
    series = bind(PLAIN, table(exact=exact, noise=noise, t0=t0, initial={"Well": 0.6, "Ill": 0.4}))
    drawn = replicate(series, np.array(list(RATES.values())), Seed(1))
    again = bind(PLAIN, as_dataset(drawn))
    for name in ("path", "time", "values"):
        np.testing.assert_array_equal(getattr(drawn, name), getattr(again, name))
    for name in ("code", "arrival", "first"):
        np.testing.assert_array_equal(getattr(drawn.panel, name), getattr(again.panel, name))


@pytest.mark.parametrize("exact", [None, ["Dead"]])
def test_the_plans_of_the_dead_go_on_as_long_as_those_of_the_living(exact):
    rows = table(paths=N, times=range(7), exact=exact).to_dataframe().reset_index(drop=True)
    rows = rows[rows.time <= 1 + rows.path % 6]
    visits = planned(bind(PLAIN, pf.Observations(rows, state="state", exact=exact)), np.random.default_rng(1))
    assert set(visits.time) == set(range(7))
    assert (np.diff(visits.time)[visits.ends - 1] == 1).all()
    assert_shares(np.bincount(visits.time[last_rows(visits)].astype(int))[1:] / N, np.full(6, 1 / 6), N / 2)


@pytest.mark.parametrize("count", [1, 3])
def test_an_irregular_visit_that_finds_a_death_may_have_been_the_last(count):
    """The plans are as long as before the deaths cut them. With one visit each, none gains a second."""
    generator = np.random.default_rng(1)
    times = np.c_[np.zeros(N), generator.uniform(0.5, 1.5, (N, count)).cumsum(axis=1)]
    rows = pd.DataFrame({"path": np.arange(N).repeat(count + 1), "time": times.ravel(), "state": "Well"})
    drawn = replicate(bind(PLAIN, pf.Observations(rows, state="state")), np.array([0.4, 0.3, 0.3, 0.6]), Seed(1))
    visits = planned(drawn, generator)
    assert len(visits.ends) / N == pytest.approx(count, rel=0.03 * (count > 1))
    assert visits.time[last_rows(visits)].mean() == pytest.approx(count, rel=0.02)


def test_labels_censoring_empty_cells_and_weights_are_kept():
    rows = pd.DataFrame({"time": [0, 1, 2, 3, 4], "state": ["1", "", "2", "alive", ""], "n": N})
    labels = {1: "Well", 2: "Ill", "alive": ["Well", "Ill"]}
    seen = pf.Observations(rows, state="state", exact=["Dead"], columns=labels, weight="n")
    drawn = PLAIN.simulate(RATES, like=seen, random_seed=1).to_dataframe()
    alive = drawn[drawn.state != "Dead"].groupby("time").state.agg(set).to_dict()
    assert alive == {0: {"1"}, 1: {""}, 2: {"1", "2"}, 3: {"alive"}, 4: {""}}
    assert drawn.path.nunique() == N
    # The likelihood does not take an empty last row for survival, so no death may be recorded before it either.
    assert_shares((drawn.state == "Dead").sum() / N, model("constant")[1].carry(RATES, 0, 3, None)[0, 2], N)


def test_each_path_may_have_values_of_its_own():
    rows = pd.DataFrame({"path": np.arange(N).repeat(2), "time": [0, 2] * N, "state": "Well"})
    series = bind(PLAIN, pf.Observations(rows, state="state"))
    values = np.array(list(RATES.values())) * (1 + 2 * (np.arange(N) % 2))[:, None]
    codes = codes_anew(series, values, Seed(1))
    for k in (0, 1):
        chances = model("constant")[1].carry(RATES, 0, 2 + 4 * k, None)[0]
        assert_shares(np.bincount(codes[1 + 2 * k :: 4]) / (N / 2), chances, N / 2)


def test_a_seed_fixes_the_table_and_covariates_may_be_text():
    network = PLAIN.with_effects("site", on="a", data=pd.DataFrame({"time": [0, 1], "site": ["x", "y"]}))
    options = {"covariates": {"path": ["p", "q"], "site": ["y", "x"]}, "paths": 1}
    one, other = (table(network, RATES | {"a_site_y": 1.0}, **options) for _ in range(2))
    assert one.identical(other)
    assert set(zip(one["path"].values, one["site"].values, strict=True)) == {("p", "y"), ("q", "x")}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"initial": None}, "as `initial` a stage"),
        ({"initial": "Fine"}, "the stages are"),
        ({"times": [0]}, "a time after the start"),
        ({"times": [-1, 1]}, "before the start"),
        ({"exact": ["Gone"]}, "the stages are"),
        ({"noise": pf.PoissonNoise()}, "Misclassification"),
        ({"rates": RATES | {"a": 1e6, "b": 1e6}, "max_events": 100}, "More than 100 moves"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        table(**options)


def test_options_for_stages_need_their_column():
    with pytest.raises(ValueError, match="state='state'"):
        PLAIN.simulate(RATES, initial="Well", times=[0, 1])
