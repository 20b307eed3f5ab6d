import functools

import numpy as np
import pytest

import pymc_frem as pf
from tests.cases import errors, fit_paths, load
from tests.oracles import arrivals

QUIET = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
NETWORK = pf.ReactionNetwork(["0 -> X @ 4", "X -> 0 @ death"])  # with both rates unknown, so few data leave a ridge
NOISES = {"sd": ("NormalNoise", 2.0), "scale": ("PoissonNoise", 3.0), "p": ("BinomialNoise", 0.7)}


def noisy(name):
    kind, value = NOISES[name]
    return arrivals(np.arange(9) / 4, paths=4, values={name: value}, noise={"X": (kind, name)}, initial={"X": 8})


@pytest.mark.parametrize("name", NOISES)
def test_both_fits_find_the_maximum_of_the_dense_filter(name):
    experiment = noisy(name)
    oracle, data = experiment.oracle, experiment.inputs(pf)[1]
    top, se = oracle.maximum({"death": 0.5, name: experiment.values[name]}, birth=4.0)
    for result in (pf.fit_exact(NETWORK, data, **QUIET), fit_paths(NETWORK, data, tolerance=0.1, **QUIET)):
        fit = result["fit"]
        assert fit["converged"]
        assert (fit["mcse"].values <= 0.12 * se).all()
        assert fit["loglik_mcse"] < 0.2
        assert (np.abs(fit["estimate"].values - top) <= 4.5 * fit["mcse"].values + 0.01 * se).all()
        assert fit["se"].values == pytest.approx(se, rel=0.15 if fit["events"] else 0.01)
        best = oracle.loglik({"birth": 4.0, "death": top[0], name: top[1]})
        assert abs(fit["loglik"].item() - best) <= 4.5 * fit["loglik_mcse"].item() + 1e-3

        # The interval and the draws are normal in the log, or for p in the log of the odds.
        x, error, lower, upper = (fit[key].values[1] for key in ("estimate", "se", "lower", "upper"))
        draws = result["posterior"][name].values.ravel()
        inner = np.array([x, lower, upper, *draws])
        inner = np.log(inner / (1 - inner) if name == "p" else inner)
        centre, ends, draws, error = inner[0], inner[1:3], inner[3:], error / x / (1 - x if name == "p" else 1)
        assert ends == pytest.approx(centre + error * np.array([-1.96, 1.96]), abs=1e-4)
        assert abs(draws.mean() - centre) < 4.5 * error / np.sqrt(len(draws))
        assert abs(draws.std() / error - 1) < 4.5 / np.sqrt(2 * len(draws))


def test_initvals_and_the_trace_show_p_and_not_its_odds():
    data, start = noisy("p").inputs(pf)[1], {"death": 0.4, "p": 0.8}
    result = pf.fit_exact(NETWORK, data, initvals=[start, start], phase_one="none", **QUIET)
    for key in ("seed", "phase_one"):
        assert result["starts"][key].values[0] == pytest.approx([0.4, 0.8])
    assert result["em_trace"]["p"].values[0, -1] == pytest.approx(result["fit"]["estimate"].values[1], abs=0.01)
    with pytest.raises(pf.ModelError, match=r"'p' the value 1\.2"):
        pf.fit_exact(NETWORK, data, initvals={"p": 1.2}, **QUIET)


@pytest.mark.parametrize("fitter", [pf.fit_exact, functools.partial(fit_paths, max_events=1e7)], ids=["exact", "frem"])
@pytest.mark.parametrize(("name", "edge"), [("sd", 0.0), ("p", 1.0)])
def test_noise_that_is_not_there_gives_a_warning_and_no_plausible_number(name, edge, fitter):
    table = arrivals(np.arange(5) / 4, seed=3, paths=3).oracle.table  # the dense likelihood rises all the way to p = 1
    data = pf.Observations(table, noise={"X": getattr(pf, NOISES[name][0])(name)}, initial={"X": 8})
    with pytest.warns(UserWarning, match=f"{name} (runs to|is) {edge:.0f}, the edge of its range"):
        fit = fitter(NETWORK, data, **QUIET)["fit"]
    assert fit["status"].values[1] == "edge"
    assert name == "p" or not fit["converged"]  # a density that grows without bound has no maximum
    assert not abs(fit["estimate"].values[1] - edge) > 0.01  # NaN will do


@pytest.mark.parametrize("options", [{"method": "em"}, {"phase_one": "joint"}])
def test_the_published_method_is_refused(options):
    with pytest.raises(pf.DataError, match="need every count exactly"):
        pf.fit_frem(*noisy("sd").inputs(pf), **options, **QUIET)


@pytest.mark.parametrize("name", ["sir_infected_only", "protein_only", "birth_death_normal"])
def test_fit_exact_finds_the_known_maximum(name):
    case, network, data = load(name)
    fit = pf.fit_exact(network, data, **{**QUIET, "chains": 1})["fit"].sel(parameter=list(case["mle"]))
    assert fit["converged"]
    assert errors(case, fit["estimate"].values).max() < 0.01
    assert (fit["se"] / fit["estimate"]).values == pytest.approx(list(case["se_log"].values()), rel=0.02)
    assert fit["loglik"].item() == pytest.approx(case["loglik"], abs=1e-3)
