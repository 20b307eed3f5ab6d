"""Laws in time that no few nodes can follow. Each has a closed form."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_frem as pf
from pymc_frem.network.expression import evaluate, parse
from pymc_frem.network.laws.enclosure import enclose
from tests.bayes.models import recorded
from tests.faults.inputs import fit, visits

YEAR = pd.DataFrame({"time": [0, 365], "X": [0, 72]})
AREA = 200 * np.pi**0.5  # of each pulse
PULSES = [
    *(f"{200 / width} * exp(-((t - 130) / {width})^2)" for width in (2, 1e-2, 1e-5)),
    f"{AREA / 0.1} * (abs(t - 130.1) < 0.05)",
    f"{AREA / 0.1} * ((t - 130.1)^2 < 0.0025)",
    f"{AREA / 0.01} * max(0, 1 - abs(t - 77.7) / 0.01)",
]


def pulsed(pulse):
    return pf.ReactionNetwork(["time: t", f"0 -> X @ k * (1 + {pulse})"])


@pytest.mark.parametrize(("pulse", "method"), [*((own, "auto") for own in PULSES), (PULSES[1], "accelerated")])
def test_a_pulse_of_any_width_is_followed(pulse, method):
    table = pf.summary(fit(pulsed(pulse), YEAR, method=method))
    row = table.loc["k"]
    assert row["estimate"] == pytest.approx(72 / (365 + AREA), abs=0.01 * row["se"] + 4.5 * row["mcse"])
    assert table.attrs["loglik"] == pytest.approx(
        stats.poisson.logpmf(72, 72), abs=4.5 * table.attrs["loglik_mcse"] + 1e-4
    )


def test_an_srn_follows_a_pulse_that_a_parameter_moves():
    with pm.Model() as model:
        network = pulsed("2e4 * exp(-((t - when) / 0.01)^2)")
        pf.SRN("y", network, rates={"k": 0.1, "when": pm.Normal("when", 130, 50)}, observed=YEAR, likelihood="exact")
    value, error = recorded(model, [[50.0], [130.0], [301.3]])
    assert (np.abs(value - stats.poisson.logpmf(72, 0.1 * (365 + AREA))) < 0.01 + error).all()
    assert np.isfinite(error).all()


@pytest.mark.filterwarnings("ignore:R-hat is high because the chains ended in different optima")
def test_the_time_of_a_pulse_is_looked_for_in_all_the_data():
    network = pf.ReactionNetwork(["time: t", "0 -> X @ a + b * exp(-((t - m) / 0.7)^2)"])
    arrivals, times = np.array([10, 12, 4, 4, 4, 38, 94, 4, 4, 4]), np.arange(0, 21, 2)
    table = pf.summary(fit(network, pd.DataFrame({"time": times, "X": np.cumsum([0, *arrivals])})))
    a, b, m = table["estimate"]
    means = 2 * a + b * 0.7 * np.pi**0.5 * np.diff(stats.norm.cdf(times, m, 0.7 / 2**0.5))
    assert table.attrs["loglik"] == pytest.approx(stats.poisson.logpmf(arrivals, means).sum(), abs=0.02)
    assert m == pytest.approx(12.31, abs=0.01)


def test_a_pole_at_a_late_start_is_simulated_and_followed():
    network = pf.ReactionNetwork(["time: t", "0 -> X @ k * (t > 2000) * abs(t - 2000)^(-0.5)"])
    found = pf.loglik(network, pd.DataFrame({"time": [1999, 2001], "X": [0, 25]}), {"k": 10})
    assert found.value == pytest.approx(stats.poisson.logpmf(25, 20), abs=0.02)
    network = pf.ReactionNetwork(["time: t", "0 -> X @ k * (t - 2000)^(-0.5)"])
    drawn = network.simulate({"k": 1e4}, initial={"X": 0}, t0=2000, times=[2001], random_seed=1)
    assert drawn["X"].item() == pytest.approx(2e4, abs=4.5 * 2e4**0.5)


WEIBULL = pf.ReactionNetwork(["time: t", "Alive -> Dead @ h * s * t^(s - 1)"])


def lifetimes(shape, count=400):
    """Deaths at the quantiles for h = 0.3, censored at 6, and their log-likelihood."""
    times = (-np.log1p(-(np.arange(count) + 0.5) / count) / 0.3) ** (1 / shape)
    rows = [(k, 0, "Alive") for k in range(count)]
    rows += [(k, min(t, 6), "Dead" if t < 6 else "Alive") for k, t in enumerate(times)]

    def loglik(h, s):
        return np.log(h * s * times[times < 6] ** (s - 1)).sum() - (h * np.minimum(times, 6) ** s).sum()

    return visits(rows, exact="Dead"), loglik


@pytest.mark.parametrize("shape", [0.2, 0.5, 1.02, 2.5])
def test_a_weibull_hazard_has_its_likelihood_and_can_be_simulated(shape):
    data, loglik = lifetimes(shape, 100)
    found = pf.loglik(WEIBULL, data, {"h": 0.3, "s": shape})
    assert abs(found.value - loglik(0.3, shape)) < 2 * found.mcse + 1e-6 < 0.1
    drawn = WEIBULL.simulate(
        {"h": 0.3, "s": shape}, initial={"Alive": 20000, "Dead": 0}, times=[0.01, 1], random_seed=1
    )
    alive = np.exp(-0.3 * np.array([0.01, 1]) ** shape)
    assert (np.abs(drawn["Alive"].values[0] - 20000 * alive) < 4.5 * np.sqrt(20000 * alive * (1 - alive)) + 1).all()


def test_a_weibull_hazard_is_fitted():
    data, loglik = lifetimes(0.5)
    result = fit(WEIBULL, data)
    h, s = result["fit"]["estimate"].values
    assert (h, s) == pytest.approx((0.2996, 0.5003), abs=5e-4)
    assert result["fit"]["loglik"].item() == pytest.approx(loglik(h, s), abs=0.01)
    assert pf.transition_matrix(result, 1, t0=0).loc["estimate"].loc["Alive", "Alive"] == pytest.approx(
        np.exp(-h), 1e-3
    )


def test_a_pole_with_no_integral_is_never_a_plausible_number():
    network = pf.ReactionNetwork(["time: t", "0 -> X @ k / t"])
    with pytest.raises((pf.ModelError, pf.ConvergenceWarning, UserWarning)):
        pf.loglik(network, pd.DataFrame({"time": [0, 1], "X": [0, 5]}), {"k": 0.1})


@pytest.mark.parametrize("seed", range(20))
def test_bounds_hold_every_value_of_a_random_law(seed):
    random = np.random.default_rng(seed)
    forms = [
        "{} + {}",
        "{} - {}",
        "{} * {}",
        "{} / (2 + sin({}))",
        "exp(-({})^2)",
        "abs({})^0.5",
        "cos({})",
        "max({}, {})",
        "floor({} / 1.0137)",
        "mod({}, 1.37 + sin({}))",
    ]

    def law(depth):
        leaf = random.choice(["t", "t", "0.7", "3"])
        return f"({random.choice(forms).format(law(depth - 1), law(depth - 1))})" if depth else leaf

    [expression] = parse(f"t + {law(3)}")
    span = np.sort(random.uniform(-3, 3, (2, 30)), axis=0)
    least, most = enclose(expression, "t", span, {})
    values = evaluate(expression, {"t": np.linspace(*span, 200)})
    assert (least <= values.min(axis=0) + 1e-9).all()
    assert (most >= values.max(axis=0) - 1e-9).all()
