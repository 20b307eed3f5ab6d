"""Each piece of advice in a fit's warnings helps: the fit that earns the warning, and then the fit that follows it."""

import json
import signal
import warnings

import numpy as np
import pandas as pd
import pytest

import pymc_frem as pf
from pymc_frem._errors import TooLarge
from pymc_frem.estimation import ascent, optima
from pymc_frem.estimation.run import Run
from tests.cases import errors, fit_paths, load

DEATH = "X -> 0 @ k"


def fit(network, data, how=pf.fit_frem, **options):
    """The group `fit` and the text of its warnings."""
    network = network if isinstance(network, pf.ReactionNetwork) else pf.ReactionNetwork(network)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        found = how(network, data, random_seed=1, progressbar=False, cores=1, **options)["fit"]
    return found, "\n".join(json.loads(found.attrs["warnings"]))


def warned(words, *inputs, **options):
    found, text = fit(*inputs, **options)
    assert all(part in text for part in words.split(" ... ")), text
    assert not found["converged"]
    return found


def cured(*inputs, **options):
    found, text = fit(*inputs, **options)
    assert found["converged"], text
    return found


def table(**counts):
    return pd.DataFrame({"time": range(max(map(np.size, counts.values()))), **counts})


def as_initvals(found):
    return found["estimate"].to_series().to_dict()


def test_a_flat_direction_yields_to_a_constant():
    data = table(X=[50, 40, 32])
    warned("do not determine ... Make one of them a constant", ["X -> 0 @ a", "X -> 0 @ b"], data)
    assert cured(["X -> 0 @ a", "X -> 0 @ 0.1"], data)["estimate"].item() == pytest.approx(-np.log(0.8) - 0.1, rel=0.01)


def test_a_plateau_yields_to_observing_more_often():
    warned("keeps rising ... observe more often", DEATH, pd.DataFrame({"time": [0, 4], "X": [5, 0]}))
    cured(DEATH, table(X=[5, 2, 1, 0, 0]))


@pytest.mark.parametrize("lines", [["Y -> 0 @ 1"], []], ids=["a constant", "removed"])
def test_an_idle_reaction(lines):
    data = table(X=[50, 40, 32], Y=0)
    warned("say nothing about idle ... a constant, or remove the reaction", [DEATH, "Y -> 0 @ idle"], data)
    cured([DEATH, *lines], data if lines else data[["time", "X"]])


@pytest.mark.parametrize("noise", [{"X": pf.NormalNoise(0.5)}, None], ids=["fixed", "removed"])
def test_noise_at_the_edge_of_its_range(noise):
    def data(noise):
        return pf.Observations(table(X=[30, 22, 17, 12, 9, 7, 5]), noise=noise, initial={"X": 30})

    warned("edge of its range ... a fixed size, or remove it", DEATH, data({"X": pf.NormalNoise("sd")}))
    cured(DEATH, data(noise))


def test_mirrored_optima_yield_to_another_species():
    network = pf.ReactionNetwork(["A -> B @ a", "B -> C @ b"])
    counts = table(A=[40, 15, 5, 2, 1, 0, 0, 0], B=[0, 21, 25, 21, 16, 13, 9, 7], C=[0, 4, 10, 17, 23, 27, 31, 33])
    hidden = pf.Observations(counts[["time", "C"]], initial={"A": 40, "B": 0})
    warned("cannot choose ... measure another species", network, hidden)
    a, b = cured(network, pf.Observations(counts[["time", "A", "C"]], initial={"B": 0}))["estimate"].values
    assert a > b


def test_an_unchecked_optimum_is_found_from_the_point_named(monkeypatch):
    network = pf.ReactionNetwork(["A -> B @ a", "B -> C @ b"])
    data = pf.Observations(table(C=[0, 9, 20, 30, 37, 43, 48, 51, 54, 56]), initial={"A": 60, "B": 0})

    def too_costly(*_, **__):
        raise TooLarge("for this test")

    monkeypatch.setattr(optima, "ascend", too_costly)
    first, text = fit(network, data, chains=1)
    assert "Pass that as `initvals`" in text
    pairs = text.split("another optimum near ")[1].split(", where")[0].split(", ")
    second, _ = fit(network, data, chains=1, initvals={name: float(x) for name, x in (p.split(" = ") for p in pairs)})
    assert second["estimate"].values == pytest.approx(first["estimate"].values[::-1], rel=0.05)


@pytest.mark.parametrize("remedy", [{"max_events": 1e9}, {"tolerance": 0.3}], ids=str)
def test_a_spent_budget(remedy):
    options = {"how": fit_paths, "max_events": 1e6, "tolerance": 0.01}
    warned("The budget ended ... Raise `max_events` ... larger `tolerance`", *load("decay")[1:], **options)
    cured(*load("decay")[1:], **options | remedy)


@pytest.mark.parametrize("remedy", [{"how": fit_paths, "tolerance": 0.2}, {}], ids=["more", "default"])
def test_a_curvature_lost_in_noise(remedy):
    inputs = "A <-> B @ on, off", table(A=(a := np.array([10, 12, 13, 11, 8, 9, 7, 9, 12, 13, 10, 8])), B=20 - a)
    warned("paths are too few ... Raise `max_events`, or use the default", *inputs, how=fit_paths, max_events=2e5)
    cured(*inputs, **remedy)


def test_a_rise_that_levels_off_yields_to_a_constant():
    data = table(X=[30, 38, 25, 35, 24, 36, 28, 22, 33] * 3)  # no memory, so ever faster rates fit better
    warned("keeps rising ... a constant", ["0 -> X @ a", DEATH], data, pf.fit_exact, chains=1)
    cured(["0 -> X @ a", "X -> 0 @ 2"], data, pf.fit_exact)


def test_a_climb_that_was_cut_short_goes_on_from_its_estimate(monkeypatch):
    monkeypatch.setattr(ascent, "_ROUNDS", 1)
    data, options = table(X=[50, 40, 32]), {"chains": 1, "phase_one": "none"}
    found = warned("still moving ... Start from this estimate", DEATH, data, initvals={"k": 2}, **options)
    cured(DEATH, data, initvals=as_initvals(found), **options)


@pytest.mark.parametrize("remedy", ["max_events", "initvals"])
def test_a_simulation_that_was_still_moving(remedy):
    case, *inputs = load("sir")
    start = {"beta": 8, "gamma": 4}
    options = {"how": fit_paths, "chains": 1, "phase_one": "none", "initvals": start, "max_events": 1e5}
    first = warned("still moving ... Raise `max_events`, or start from", *inputs, **options)
    second, _ = fit(*inputs, **options | {remedy: 1e9 if remedy == "max_events" else as_initvals(first)})
    assert errors(case, second["estimate"].values).max() < errors(case, first["estimate"].values).max() / 2


def test_an_interrupted_fit_goes_on_from_its_estimate(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Run, "show_iteration", lambda _: signal.default_int_handler(signal.SIGINT, None))
        found = warned("interrupted ... pass it as `initvals`", *load("decay")[1:], how=fit_paths)
    cured(*load("decay")[1:], initvals=as_initvals(found))


@pytest.mark.parametrize("remedy", [{"method": "em", "max_iterations": 200, "paths": 200}, {}], ids=["more", "default"])
def test_em_that_stopped_early(remedy):
    options = {"initvals": [{"c1": 20, "c2": 1}, {"c1": 1, "c2": 9}], "chains": 2, "phase_one": "none"}
    words = "had not settled ... Raise `max_iterations`, or use the default ... EM stopped ... and `paths`"
    warned(words, *load("decay")[1:], method="em", max_iterations=1, **options)
    cured(*load("decay")[1:], **options, **remedy)


def catalysed(last):
    """A large rise in X needs a catalyst that comes and goes unseen, which no proposal foresees."""
    counts = table(X=[3, 4, last], C=0, Y=[2, None, 3])
    return ["0 -> C @ 0.5", "C -> 0 @ 3", "C -> C + X @ 3", "0 -> Y @ k", "Y -> 0 @ 1"], counts


def wide(last):
    """With many species and large changes, halves seldom meet. A step in time rules out counted bridges."""
    lines = [line for s in "WXYZ" for line in (f"0 -> {s} @ k * 1.01^(t > 0.5)", f"{s} -> 0 @ 0.1")]
    return ["time: t", *lines], table(**{s: [3, 4, last] for s in "WXYZ"})


def bursts():
    """A gene that is off at both ends, but may have been on, and very busy, in between."""
    lines = ["Off <-> On @ 1, 2", "On -> On + M @ 4000", "M -> 0 @ 100", DEATH]
    return lines, table(Off=1, On=0, M=0, X=[9, 4])


# The words of each warning about a row, what earns it, and the budget that does.
FAULTS = {
    "few bridges": (lambda: load("decay")[1:], 1e5),
    "few particles": (lambda: catalysed(40), 1e6),
    "No particle": (lambda: catalysed(40), 1e3),
    "cap on events": (bursts, 1e5),
}


@pytest.mark.parametrize(
    "remedy", [{"how": fit_paths, "max_events": 1e9, "tolerance": 0.3}, {"how": pf.fit_exact}], ids=["more", "exact"]
)
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.slow
def test_a_row_that_paths_hardly_reach(fault, remedy):
    inputs, budget = FAULTS[fault]
    warned(f"{fault} ... raise `max_events`, or use the exact", *inputs(), fit_paths, max_events=budget, tolerance=0.3)
    cured(*inputs(), **remedy)


def test_a_first_bridge_comes_with_a_larger_budget():
    options = {"how": fit_paths, "tolerance": 0.3, "chains": 1}
    warned("No bridge ... raise `max_events`", *wide(500), max_events=1e5, **options)
    assert np.isfinite(fit(*wide(500), max_events=2e8, **options)[0]["loglik"])


@pytest.mark.parametrize("inputs", [catalysed, wide])
def test_a_mistyped_row_is_the_one_named(inputs):
    options = {"how": fit_paths, "max_events": 3e5, "tolerance": 0.3}
    warned("within the budget ... 500 ... Check th", *inputs(500), **options)
    cured(*inputs(5), **options)
