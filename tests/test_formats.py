"""Files made by earlier versions. Each must open whole, and give numbers that only its contents can give."""

import pickle
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pymc_frem as pf
from pymc_frem._workers import Seed
from pymc_frem.data.binding import bind
from pymc_frem.results.pointwise import Pointwise
from tests.stage_oracle import Chain

FORMATS = Path(__file__).parent / "formats"
DEATH = pf.ReactionNetwork("X -> 0 @ k")


def unpickled(name):
    return pickle.loads((FORMATS / f"{name}-1.pickle").read_bytes())


def exact(network, data, rates):
    return pf.loglik(network, data, rates, method="exact").value


def noisy_loglik(k):
    """The start is Poisson(20) at time 0, and each survivor is seen with the probability 0.6 at times 1 to 4."""
    states = np.arange(90)
    belief, step = stats.poisson.pmf(states, 20), stats.binom.pmf(states, states[:, None], np.exp(-k))
    for seen in (9, None, 5, 3):
        belief = belief @ step * (1 if seen is None else stats.binom.pmf(seen, states, 0.6))
    return np.log(belief.sum())


@pytest.mark.parametrize("source", ["pickle", "file"])
def test_a_text_network_keeps_its_laws_and_constants(source):
    network = unpickled("network-text") if source == "pickle" else pf.ReactionNetwork.from_file(FORMATS / "model-1.txt")
    assert (network.species, network.parameters) == (("S", "P"), ("v", "c"))
    assert dict(network.constants) == {"K": 4, "V": 2}
    assert pf.ReactionNetwork(network.text, combinatorial=network.combinatorial) == network
    pairs = 3 if source == "pickle" else 6  # text leaves `combinatorial` to its reader
    still = pd.DataFrame({"time": [0, 1], "S": 6, "P": 3})
    assert exact(network, still, {"v": 2, "c": 0.5}) == pytest.approx(-(2 * 6 / (4 + 6) + 0.5 / 2 * pairs))


@pytest.mark.parametrize("source", ["pickle", "file"])
def test_a_network_from_sbml_keeps_its_defaults(source):
    read = pf.ReactionNetwork.from_file
    network = unpickled("network-sbml") if source == "pickle" else read(FORMATS / "model-1.xml", estimate=["k"])
    assert network.parameters == ("k",)
    still = pd.DataFrame({"time": [0, 1], "A": 2, "B": 3})
    assert exact(network, still, {"k": 1}) == pytest.approx(-(2 + 3 * 0.25))
    drawn = network.simulate(times=[0, 1], paths=400, random_seed=1)
    assert (drawn["A"][0, 0], drawn["B"][0, 0]) == (20, 3)
    assert drawn["A"][:, 1].mean() == pytest.approx(20 * np.exp(-0.5), abs=4.5 * np.sqrt(20 / 4 / 400))
    assert 'value="0.5"' in network.to_sbml()


def test_observations_keep_their_dates_paths_and_columns():
    data = unpickled("observations-dates")
    truth = stats.binom.logpmf([7, 22, 11], [9, 30, 22], np.exp(-0.3 * np.array([1, 1, 2])))
    np.testing.assert_allclose(pf.loglik(DEATH, data, {"k": 0.3}, method="exact").pointwise, truth, atol=1e-6)
    fit = pf.fit_exact(DEATH, data, progressbar=False)
    assert fit["fit"].attrs["time_unit"] == "days"
    assert fit["observed_data"]["path"].values.tolist() == list("aabbb")
    assert fit["observed_data"]["time"].values.tolist() == [1, 2, 0, 1, 3]
    assert "5 rows on 2 paths" in repr(data)


def test_observations_keep_their_noise_and_start():
    assert exact(DEATH, unpickled("observations-noisy"), {"k": 0.3}) == pytest.approx(noisy_loglik(0.3), abs=1e-5)


def test_a_result_keeps_its_estimate_noise_and_start():
    path = FORMATS / "result-noisy-1.nc"
    top, result = optimize.minimize_scalar(lambda k: -noisy_loglik(k), bounds=(0.1, 1)), az.from_netcdf(path)
    table = pf.summary(result)
    assert (table.loc["k", "estimate"], table.attrs["loglik"]) == pytest.approx((top.x, -top.fun), rel=1e-3)
    assert table.attrs["time_unit"] == "h"
    # A profile needs the stored network, rows, noise and start.
    ends = pf.profile(path, progressbar=False).loc["k", ["lower", "upper"]]
    np.testing.assert_allclose([-top.fun - noisy_loglik(k) for k in ends], 1.92, atol=0.03)
    assert (
        len(
            pf.compare(
                {"stored": result, "new": pf.fit_exact(DEATH, unpickled("observations-noisy"), progressbar=False)}
            )
        )
        == 2
    )


@pytest.mark.parametrize("stack", ["arviz0", "arviz1"])
def test_a_result_of_stages_keeps_its_labels_weights_misreading_and_start(stack):
    path = FORMATS / f"result-stages-1-{stack}.nc"
    visits = [(0, 1, "Ill"), (0, 2.5, "Dead"), (1, 1, "Well"), (1, 2, ""), (1, 3, "up"), (2, 1, "Well"), (2, 2, "Ill")]
    chain = Chain(
        ["Well", "Ill", "Dead"],
        lambda p, *_: {("Well", "Ill"): p["k"], ("Ill", "Dead"): 0.3},
        ["Dead"],
        {"up": ["Well", "Ill"]},
        lambda _: {("Ill", "Well"): 0.1},
        lambda _: [0.8, 0.2, 0],
        t0=0,
    )
    truth = chain.loglik(pd.DataFrame(visits, columns=["path", "time", "state"]).assign(n=lambda own: 5 + own["path"]))
    top = optimize.minimize_scalar(lambda k: -truth({"k": k}), bounds=(0.01, 3))
    assert pf.summary(pf.fit_frem(resume=path, progressbar=False)).attrs["loglik"] == pytest.approx(-top.fun, abs=1e-3)
    assert pf.sojourn(path).loc["Well", "estimate"] == pytest.approx(1 / top.x, rel=1e-3)


def test_results_of_models_keep_their_deterministics():
    """Both are of 30 molecules that decay to 22 and then 15, each in a unit of time."""
    rate = -np.log(37 / 52)
    plain, general = (az.from_netcdf(FORMATS / f"result-{name}-2.nc") for name in ("plain", "general"))
    table = pf.compare({"plain": plain, "general": general})
    np.testing.assert_allclose(table.loc["k", "estimate"], [rate] * 2, rtol=1e-4)
    np.testing.assert_allclose(table.loc["life", "se"], [np.sqrt(15 / 52 / 37) / rate**2] * 2, rtol=1e-3)
    assert list(pf.profile(FORMATS / "result-plain-2.nc", progressbar=False).index) == ["k"]


def test_a_result_whose_noise_was_named_like_a_constant_keeps_it_as_a_parameter():
    """Its model has the line `rho = 0.9`, and its noise a `rho` that was estimated all the same."""
    path = FORMATS / "result-own-name-1.nc"
    stored, again = pf.summary(az.from_netcdf(path)), pf.summary(pf.fit_frem(resume=path, progressbar=False))
    assert stored.loc["rho", "estimate"] == pytest.approx(0.5397, abs=1e-4)
    pd.testing.assert_series_equal(again["estimate"], stored["estimate"], rtol=0.005)


def test_terms_that_are_read_after_unpickling_get_slices_of_time():
    network = pf.ReactionNetwork(["time: t", "0 -> X @ k * (1 + 0.9 * sin(5 * t))"])
    series = bind(network, pd.DataFrame({"time": [0, 7], "X": [0, 72]}))
    del vars(series)["slicing"]  # as in a pickle of result format 2
    terms = Pointwise(series, np.full((1, 1, 1), 10.0), True, Seed(1), 1).found[0]
    assert terms.item() == pytest.approx(stats.poisson.logpmf(72, 70 + 1.8 * (1 - np.cos(35))), abs=0.01)
