import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_frem as pf
from pymc_frem._errors import TooLarge
from pymc_frem._workers import Seed
from pymc_frem.data.binding import bind
from pymc_frem.data.pieces.problem import pose
from pymc_frem.likelihood.bridges.engine import ForwardReverse
from pymc_frem.likelihood.bridges.proposals import Style
from pymc_frem.likelihood.evaluation import Contributions
from pymc_frem.likelihood.linear_noise import LinearNoise
from pymc_frem.likelihood.particles import passes
from pymc_frem.likelihood.particles.engine import _filter_runs
from pymc_frem.likelihood.recipe import Recipe
from tests.oracles import arrivals, conversions, random_experiment

TIMES = [0, 0.3, 1, 1.5, 2.5, 3]
NORMAL = {"values": {"sd": 1.2}, "noise": {"X": ("NormalNoise", "sd")}}
POISSON = {"values": {"scale": 2.5}, "noise": {"X": ("PoissonNoise", "scale")}}
BINOMIAL = {"values": {"p": 0.7}, "noise": {"X": ("BinomialNoise", "p")}}
SPREAD = {"A": stats.binom(5, 0.7), "B": 2, "C": stats.randint(0, 3)}
DESIGNS = {
    "normal": lambda: arrivals(TIMES, **NORMAL, initial={"X": 8}, t0=0),
    "poisson": lambda: arrivals(TIMES, **POISSON, initial={"X": 8}),
    "binomial": lambda: arrivals(TIMES, **BINOMIAL, initial={"X": 8}, paths=2, missing=0.2),
    "certain detection": lambda: arrivals(TIMES, noise={"X": ("BinomialNoise", 1.0)}, initial={"X": 8}),
    "scattered": lambda: conversions(TIMES, paths=3, missing=0.2),
    "scattered and noisy": lambda: conversions(
        TIMES, paths=2, missing=0.3, values={"sd": 0.8}, noise={"B": ("NormalNoise", "sd")}, initial={"B": 2}
    ),
    "uncertain start": lambda: arrivals(TIMES, initial={"X": stats.poisson(7)}, t0=0, paths=2),
    "noisy first row": lambda: arrivals(TIMES, **NORMAL, initial={"X": stats.poisson(7)}, paths=2),
    "uncertain total": lambda: conversions(TIMES, hide="C", initial=SPREAD, t0=0, paths=2),
    "uncertain total, noisy": lambda: conversions(
        TIMES, hide="C", initial=SPREAD, values={"p": 0.8}, noise={"A": ("BinomialNoise", "p")}
    ),
}


def assert_within(estimate, exact, mcse):
    assert (np.asarray(mcse) <= 0.2 * (1 + np.abs(exact))).all()
    assert (np.abs(np.asarray(estimate) - exact) <= 4.5 * np.asarray(mcse) + 1e-5 * (1 + np.abs(exact))).all()


def check(experiment, method):
    values, oracle = experiment.values, experiment.oracle
    found = pf.loglik(*experiment.inputs(pf), values, method=method, tolerance=0.03, cores=1, random_seed=1)
    assert found.mcse <= (0.03 if method == "frem" else 0.0)
    assert found.pointwise.sum() == pytest.approx(found.value)
    assert_within(found.value, oracle.loglik(values), found.mcse)
    assert_within(found.pointwise, oracle.pointwise(values), found.pointwise_mcse)
    assert_within(found.gradient[list(values)], oracle.gradient(values), found.gradient_mcse[list(values)])


@pytest.mark.parametrize("method", ["exact", "frem"])
@pytest.mark.parametrize("design", DESIGNS)
def test_loglik_agrees_with_the_dense_filter(design, method):
    check(DESIGNS[design](), method)


@pytest.mark.filterwarnings("ignore:The law of")  # random laws ignore their reactants
@pytest.mark.parametrize("method", ["exact", "frem"])
@pytest.mark.parametrize("seed", [0, 19, 21, 32])  # later rows rule out states that fit the earlier ones
def test_hidden_species_of_random_networks(seed, method):
    check(random_experiment(seed), method)


@pytest.mark.parametrize("method", ["exact", "frem"])
def test_a_network_without_parameters(method):
    experiment, network = arrivals(TIMES, paths=3, missing=0.3), pf.ReactionNetwork("0 -> X @ 4\nX -> 0 @ 0.5")
    found = pf.loglik(network, experiment.inputs(pf)[1], method=method, cores=1, random_seed=1)
    assert found.mcse <= 0.05
    assert_within(found.value, experiment.oracle.loglik(experiment.values), found.mcse)


def test_the_scattered_design_mixes_both_kinds_of_piece():
    problem = pose(bind(*DESIGNS["scattered"]().inputs(pf)))
    assert 0 < problem.direct.sum() < len(problem.direct)


def test_a_start_too_wide_to_list_is_drawn(monkeypatch):
    monkeypatch.setattr(passes, "_LISTED_STARTS", 3)
    check(DESIGNS["noisy first row"](), "frem")
    check(DESIGNS["uncertain total, noisy"](), "frem")


def test_a_start_of_fifty_thousand_states():
    table, counts = pd.DataFrame({"time": [1], "X": [3]}), np.arange(50_000)
    # X is the product of a catalyst that never changes, so it is Poisson.
    network = pf.ReactionNetwork("E -> E + X @ k")
    data = pf.Observations(table, initial={"E": stats.randint(0, len(counts)), "X": 0}, t0=0)
    found = pf.loglik(network, data, {"k": 1e-4}, method="frem", tolerance=0.01, cores=1, random_seed=1)
    assert_within(found.value, np.log(stats.poisson.pmf(3, 1e-4 * counts).mean()), found.mcse)


def small_runs(experiment, guided, meeting, particles, runs, derivatives):
    sequences = pose(bind(*experiment.inputs(pf))).sequences
    values = sequences.series.parameters.inward(np.array([*experiment.values.values()]), "values")
    aim, steps = passes.Proposals.at(LinearNoise(sequences), values), len(sequences.rows)
    jobs = [(0, particles, Seed.from_user(1).child(r)) for r in range(runs)]
    plan = aim.plan(Style.uniform(steps, guided, False, meeting))
    return Contributions(*_filter_runs(aim, plan, np.ones(steps), jobs, derivatives)[:-1])


@pytest.mark.parametrize(("guided", "meeting"), [(False, 1.0), (True, 1.0), (False, 0.75), (True, 0.5)])
@pytest.mark.parametrize("design", ["normal", "uncertain total, noisy"])
@pytest.mark.slow
def test_the_likelihood_itself_is_unbiased(design, guided, meeting):
    experiment = DESIGNS[design]()
    logp = small_runs(experiment, guided, meeting, 24, 1000, False).logp - experiment.oracle.loglik(experiment.values)
    ratio = np.exp(logp)
    error = ratio.std() / np.sqrt(len(ratio))
    assert abs(ratio.mean() - 1) < 4.5 * error
    assert np.exp(logp.mean()) < 1 - 4.5 * error  # the runs are small enough for the bias of the log to show


def test_the_variance_of_the_score_grows_in_proportion_to_the_length():
    def per_step(steps):
        experiment = arrivals(np.arange(steps + 1), **NORMAL, initial={"X": 8}, t0=0)
        return small_runs(experiment, False, 0.75, 100, 60, True).score.var(axis=0) / steps

    # Tracing single histories would make this ratio about 10.
    assert (per_step(200) / per_step(20) < 3).all()


def test_complete_data_with_a_start_take_the_route_of_complete_data():
    whole, cut = arrivals(TIMES), arrivals(TIMES, initial={"X": 8}, t0=0)
    problem = pose(bind(*cut.inputs(pf)))
    likelihood = Recipe("frem").make(problem, Seed(1))
    likelihood.assign(np.array([*cut.values.values()]))
    assert [type(sampler) for sampler in likelihood.samplers] == [ForwardReverse]
    assert np.diff(problem.first).tolist() == [1] * 5  # so the state engine too solves each interval alone
    one, other = (
        pf.loglik(*each.inputs(pf), each.values, method="frem", cores=1, random_seed=1) for each in (whole, cut)
    )
    assert (one.value, one.events) == (other.value, other.events)


def test_a_seed_fixes_the_result_whatever_the_cores():
    experiment = DESIGNS["scattered and noisy"]()
    one, two, other = (
        pf.loglik(*experiment.inputs(pf), experiment.values, method="frem", cores=cores, random_seed=seed)
        for cores, seed in [(1, 1), (2, 1), (1, 2)]
    )
    assert (one.value, one.events, one.gradient.tolist()) == (two.value, two.events, two.gradient.tolist())
    assert one.value != other.value


def test_an_impossible_measurement_is_named():
    network, table = pf.ReactionNetwork("X -> 0 @ k"), pd.DataFrame({"time": [1, 2, 3], "X": [3, 6, 1]})
    data = pf.Observations(table, noise={"X": pf.BinomialNoise(0.5)}, initial={"X": 5}, t0=0)
    with pytest.raises(pf.DataError, match=r"time 2 \(X = 6\)"):
        pf.loglik(network, data, {"k": 0.2}, method="exact")
    with pytest.warns(pf.ConvergenceWarning, match=r"No particle .* time 2 \(X = 6\)"):
        assert np.isnan(
            pf.loglik(network, data, {"k": 0.2}, method="frem", max_events=1e6, cores=1, random_seed=1).value
        )


def test_a_look_elsewhere_is_refused_if_its_guide_would_take_billions_of_events(monkeypatch):
    """On stiff rates the approximation can end anywhere, though the network's own paths are short."""
    network = pf.ReactionNetwork(["A -> A + B @ make", "A -> 0 @ loss", "A + B => A @ kill * A"])
    data = pf.Observations(pd.DataFrame({"time": [0, 1], "A": [8, 5]}), initial={"B": 2})
    engine, usual = Recipe("accelerated").make(pose(bind(network, data)), Seed(1)), LinearNoise.moments
    assert engine.fork(1e7).evaluate(np.ones(3)).possible

    def wild(self, values):
        ends, spread = usual(self, values)
        ends[-1, 1, 1] = 1e9
        return ends, spread

    monkeypatch.setattr(LinearNoise, "moments", wild)
    with pytest.raises(TooLarge, match="one path through the data"):
        engine.fork(1e7).evaluate(np.ones(3))
