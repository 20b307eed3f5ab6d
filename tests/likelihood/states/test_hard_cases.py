"""Intervals that are stiff, long, very unlikely or far too large for the state engine."""

import time

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special, stats
from scipy.sparse.linalg import expm_multiply

import pymc_frem as pf
from pymc_frem.kernels.states.jump_chain import UNSAFE
from pymc_frem.kernels.states.uniformization import _RING
from tests.oracles import Dense, box, immigration_death

IMMIGRATION = pf.ReactionNetwork(["0 -> X @ birth", "X -> 0 @ death"])


def assert_exact(network, data, rates, truth, atol=1e-5):
    """`truth` takes the rates by name. The gradient is checked in their logs."""
    found = pf.loglik(network, data, rates, method="exact")
    assert found.value == pytest.approx(truth(**rates), abs=atol)
    for name, x in rates.items():
        up, down = (truth(**rates | {name: x * np.exp(h)}) for h in (1e-4, -1e-4))
        assert x * found.gradient[name] == pytest.approx((up - down) / 2e-4, abs=100 * atol, rel=1e-6)


@pytest.mark.parametrize("fast", [1e2, 1e5, 1e8])
def test_a_handful_of_states_may_be_stiff(fast):
    # At the last speed, a sweep through each move would pass the limit on work.
    network = pf.ReactionNetwork(["A <-> B @ on, off", "B -> C @ leave"])
    data = pd.DataFrame({"time": [0, 1, 3, 4], "A": [1, 0, 1, 0], "B": [0, 1, 0, 0], "C": [0, 0, 0, 1]})

    def truth(on, off, leave):
        total = on + off + leave
        quick = (total + np.sqrt(total**2 - 4 * on * leave)) / 2
        slow = on * leave / quick

        def alive(t):  # the exponential of the generator on A and B, from its eigenvalues
            generator, unit = np.array([[-on, on], [off, -off - leave]]), np.eye(2)
            parts = np.exp(-slow * t) * (generator + quick * unit) - np.exp(-quick * t) * (generator + slow * unit)
            return parts / (quick - slow)

        return np.log(alive(1)[0, 1] * alive(2)[1, 0] * (1 - alive(1)[0].sum()))

    assert_exact(network, data, {"on": fast, "off": 2 * fast, "leave": 0.7}, truth)


def log_immigration(start, end, birth, death):
    survivors = np.arange(min(start, end) + 1)
    arrivals = stats.poisson.logpmf(end - survivors, -birth / death * np.expm1(-death))
    return special.logsumexp(arrivals + stats.binom.logpmf(survivors, start, np.exp(-death)))


@pytest.mark.parametrize(
    ("ends", "birth", "death"), [([3, 400], 2.0, 0.5), ([900, 2], 1.0, 0.1), ([40, 40], 1e-5, 40.0)]
)
def test_intervals_too_unlikely_for_doubles(ends, birth, death):
    rates = {"birth": birth, "death": death}
    assert log_immigration(*ends, **rates) < UNSAFE
    assert_exact(IMMIGRATION, pd.DataFrame({"time": [0, 1], "X": ends}), rates, lambda **r: log_immigration(*ends, **r))


def test_a_sweep_too_long_to_keep_goes_by_checkpoints():
    rates, data = {"birth": 4000.0, "death": 2.0}, pd.DataFrame({"time": [0, 1], "X": [1000, 1880]})
    assert 880 * rates["birth"] > 4 * _RING  # fewer than the states times the steps
    assert_exact(IMMIGRATION, data, rates, lambda **r: np.log(immigration_death(1000, 1880, 1, **r)), atol=3e-4)


def test_bursts_that_come_and_go_between_small_counts():
    network = pf.ReactionNetwork(["0 -> X @ 1", "0 -> 100 X @ 0.3", "X -> 0 @ 1"])
    dense = Dense([[1], [100], [-1]], lambda x: [1, 0.3, x[0]], box(600))
    truth = np.log(dense.probability(1, 5, 6) * dense.probability(5, 2, 6))
    found = pf.loglik(network, pd.DataFrame({"time": [0, 6, 12], "X": [1, 5, 2]}), method="exact")
    assert truth == pytest.approx(-6.187, abs=5e-4)
    assert found.value == pytest.approx(truth, abs=3e-4)


def test_a_whole_epidemic_in_one_gap():
    network = pf.ReactionNetwork([f"S + I -> 2 I @ {1 / 305} * beta", "I -> R @ gamma"])
    data = pd.DataFrame({"time": [0, 12], "S": [291, 40], "I": [11, 18], "R": [3, 247]})
    s, r = (grid.ravel() for grid in np.meshgrid(np.arange(291, 39, -1), np.arange(3, 248), indexing="ij"))
    i = np.maximum(305 - s - r, 0)
    infect, recover = s * i / 305, 0.4 * i
    onward = [-infect - recover, (recover * (r < 247))[:-1], infect[:-245]]
    generator = sparse.diags(onward, [0, -1, -245], format="csr")
    truth = np.log(expm_multiply(12 * generator, np.eye(1, len(s))[0])[-1])
    assert pf.loglik(network, data, {"beta": 1, "gamma": 0.4}, method="exact").value == pytest.approx(truth, abs=3e-4)


@pytest.mark.parametrize("seen", [45, 90])
def test_a_hidden_start_that_later_counts_put_far_in_its_tail(seen):
    table = pd.DataFrame({"time": [1.0], "B": [seen]})
    data = pf.Observations(table, initial={"A": stats.poisson(8), "B": 0}, t0=0)
    network = pf.ReactionNetwork("A -> B @ k")
    assert_exact(network, data, {"k": 0.7}, lambda k: stats.poisson.logpmf(seen, -8 * np.expm1(-k)))


@pytest.mark.parametrize(("species", "count"), [(1, 10**9), (3, 10**4), (12, 500)])
def test_a_hopeless_size_is_refused_at_once(species, count):
    network = pf.ReactionNetwork([f"0 <-> X{s} @ a, b" for s in range(species)])
    data = pd.DataFrame({"time": [0, 1], **{f"X{s}": [count, count + 10] for s in range(species)}})
    pf.loglik(IMMIGRATION, pd.DataFrame({"time": [0, 1], "X": 1}), {"birth": 1, "death": 1})  # loads the kernels
    began = time.process_time()
    with pytest.raises(pf.ModelError, match=r"too large.*`fit_frem`"):
        pf.loglik(network, data, {"a": count / 10, "b": 0.1}, method="exact")
    assert time.process_time() - began < 2


@pytest.mark.parametrize("fit", [pf.fit_exact, pf.fit_frem])
def test_a_seed_fixes_the_fit_whatever_the_cores(fit):
    rates = {"birth": 100, "death": 0.5}
    data = IMMIGRATION.simulate(rates, initial={"X": 20}, times=np.arange(13), random_seed=1)  # several tasks' worth
    one, two = (fit(IMMIGRATION, data, cores=cores, random_seed=3, progressbar=False) for cores in (1, 2))
    assert (one["intervals"]["engine"] == "states").all()
    for name in ("fit", "em_trace", "intervals", "posterior"):
        assert one[name].equals(two[name])
