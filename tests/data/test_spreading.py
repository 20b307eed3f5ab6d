"""Data for groups and phases: long tables, options by label, stages, and what a fit of them gives back."""

import json

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pymc_frem as pf
from pymc_frem.cli import main
from pymc_frem.data.binding import bind

AGES = ["0-4", "65+"]
DECAY = pf.ReactionNetwork("for age in 0-4, 65+\nI[age] -> R[age] @ gamma[age]")
LONG = pd.DataFrame({"time": [0, 0, 1, 1, 2, 2], "age": AGES * 3, "I": [40, 30, 25, 9, 14, 3]})
RATES = {"gamma": [0.5, 1.0]}
QUIET = {"chains": 1, "draws": 20, "progressbar": False, "cores": 1}


def expected(first, second):
    chances = np.exp(-np.array([first, second, first, second]))
    return stats.binom.logpmf(LONG["I"][2:], LONG["I"][:-2], chances).sum()


def loglik(table, network=DECAY, rates=RATES, **options):
    return pf.loglik(network, pf.Observations(table, **options), rates, method="exact").value


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (LONG, {"group": "age"}),
        (LONG.sample(frac=1, random_state=1).replace({"0-4": "0 – 4"}), {"group": "Age"}),
        (LONG.rename(columns={"I": "ill"}), {"group": ["age"], "columns": {"ill": "I"}}),
        (LONG.assign(age=[*AGES, "0 - 4", "65 +", *AGES]), {"group": "age"}),
        (LONG.melt(["time", "age"]), {"group": "age"}),
        (LONG.pivot(index="time", columns="age", values="I").add_prefix("I[").add_suffix("]"), {}),
        (LONG.pivot(index="time", columns="age", values="I").add_prefix("i [").add_suffix(" ]"), {}),
    ],
)
def test_every_layout_is_read_alike(table, options):
    assert loglik(table, **options) == pytest.approx(expected(0.5, 1.0))


def test_two_columns_of_groups_give_two_labels():
    network = pf.ReactionNetwork("for a in 0-4, 65+\nfor s in 1..2\nI[a, s] -> 0 @ gamma[a]")
    table = pd.concat([LONG.assign(site=1.0), LONG.assign(site=2.0)])
    assert loglik(table, network, group=["age", "site"]) == pytest.approx(2 * expected(0.5, 1.0))


def test_a_covariate_is_one_for_all_groups_or_one_for_each():
    shared, own = (pf.ReactionNetwork(f"for a in 0-4, 65+\ncovariates: x\nI[a] -> 0 @ k * {x}") for x in ("x", "x[a]"))
    same, different = LONG.assign(x=["2", "NA", "2.0", "2", "", "2"]), LONG.assign(x=[1, 2] * 3)
    assert loglik(same, shared, {"k": 0.5}, group="age") == pytest.approx(expected(1.0, 1.0))
    assert loglik(different, own, {"k": 0.5}, group="age") == pytest.approx(expected(0.5, 1.0))
    drawn = own.simulate({"k": 1}, initial={"I": 3}, times=[1], covariates={"x": {"0-4": 0, "65+": 99}})
    assert [drawn[f"I[{age}]"].item() for age in AGES] == [3, 0]
    with pytest.raises(pf.DataError, match=r"row 1, column 'x': .* one 'x' for all groups"):
        loglik(different, shared, {"k": 0.5}, group="age")


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (LONG.assign(age=[*AGES, *AGES, "0-4", "56+"]), r"row 5: the group '56\+' is not one of the model's labels"),
        (LONG.assign(age=[*AGES, *AGES, "0-4", "0 - 4"]), "row 5, .*: this group has another row then"),
        (LONG.assign(age=[*AGES, *AGES, None, "65+"]), "row 4, column 'age': the group is missing"),
        (LONG.assign(I=[40, 30, 25, -9, 14, 3]), r"row 3, column 'I\[65\+\]': the count -9.* is negative"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*pairs of a time and a group have no row")
def test_a_fault_is_placed_in_the_users_own_row(table, words):
    with pytest.raises(pf.DataError, match=words):
        loglik(table, group="age")


def test_rows_of_totals_are_reported_as_unused():
    table = pd.concat([LONG, LONG.groupby("time", as_index=False)["I"].sum().assign(age="Total")])
    with pytest.warns(UserWarning, match=r"not used: 'I\[Total\]'"):
        assert loglik(table, group="age") == pytest.approx(expected(0.5, 1.0))


def test_an_entry_is_not_taken_for_another_with_a_unit():
    with pytest.raises(pf.DataError, match=r"no column for the species 'I\[65\+\]'"):
        loglik(pd.DataFrame({"time": [0, 1], "I[0-4]": [3, 2], "I[old]": [3, 2]}))


REPORTS = pd.DataFrame({"time": [1, 1, 2, 2], "age": AGES * 2, "cases": [1, 2, 0, 1]})
FLAT = {
    "measure": {f"cases[{a}]": f"change(R[{a}])" for a in AGES},
    "noise": {f"cases[{a}]": pf.BinomialNoise(f"rho[{a}]") for a in AGES},
    "initial": {"I[0-4]": 4, "I[65+]": 5},
}


@pytest.mark.parametrize(
    "options",
    [
        {"measure": {"cases[age]": "change(R[age])"}},
        {"measure": {"cases": "change(R)"}},
        {"measure": {"cases[0-4]": "change(R)", "cases[65+]": "change(R[age])"}},
        {"noise": {"cases": pf.BinomialNoise("rho[age]")}},
        {"noise": {"cases": {a: pf.BinomialNoise(f"rho[{a}]") for a in AGES}}},
        {"initial": {"I": [4, 5]}},
        {"initial": {"I": pd.Series({"65+": 5, "0-4": 4})}},
        {"initial": {"I[65+]": 5, "I": 4}},
    ],
)
def test_options_spread_over_entries(options):
    found, flat = (bind(DECAY, pf.Observations(REPORTS, group="age", t0=0, **FLAT | o)) for o in (options, {}))
    assert json.loads(found.source._design.text()) == json.loads(flat.source._design.text())


@pytest.mark.parametrize("text", ["sum(change(R[age]) for age)", "change(R)"])
def test_a_column_may_measure_all_groups(text):
    table = pd.DataFrame({"time": [1], "cases": [3]})
    found = loglik(table, rates={"gamma": 1}, t0=0, measure={"cases": text}, initial={"I": [4, 5]})
    assert found == pytest.approx(stats.binom.logpmf(3, 9, 1 - np.exp(-1)))
    with pytest.raises(pf.ModelError, match=r"the index 'age' .* must stand in the key too"):
        loglik(table, t0=0, measure={"cases": "change(R[age])"})


def test_a_constant_that_only_the_noise_reads_is_spread_too():
    network = pf.ReactionNetwork(DECAY.text, constants={"rho": [0.5, 0.25]})
    series = bind(network, pf.Observations(REPORTS, group="age", t0=0, **FLAT))
    assert series.source._noise["cases[65+]"] == pf.BinomialNoise(0.25)


def test_a_name_without_an_index_in_the_model_has_no_entries_in_the_noise():
    network = pf.ReactionNetwork([DECAY.text, "0 -> R[age] @ rho"])
    with pytest.raises(pf.ModelError, match="the model has 'rho' without an index"):
        bind(network, pf.Observations(REPORTS, group="age", t0=0, **FLAT))


def test_a_first_count_goes_to_the_first_phase_unless_initial_names_another():
    network = pf.ReactionNetwork("E -> 0 @ erlang(2, k)")
    table = pd.DataFrame({"path": [1, 1, 2, 2], "time": [0, 1, 3, 4], "E": [1, 1, 3, 3]})
    fresh, older = stats.gamma.logsf(1, [2, 1], scale=1 / 2)
    assert loglik(table, network, {"k": 1}) == pytest.approx(4 * fresh)
    assert loglik(table, network, {"k": 1}, initial={"E[2]": 1}) == pytest.approx(2 * fresh + 2 * older)
    with pytest.raises(pf.DataError, match="more into the phases of 'E' than its first count"):
        loglik(table, network, {"k": 1}, initial={"E[2]": 2})


def test_a_total_beside_all_its_phases_is_only_checked():
    network = pf.ReactionNetwork("E -> 0 @ erlang(2, k)")
    table = pd.DataFrame({"time": [0, 1], "E[1]": [3, 1], "E[2]": [0, 1], "E": [3, 2]})
    assert bind(network, table).kinetics.species == ("E[1]", "E[2]")
    with pytest.raises(pf.DataError):
        pf.fit_exact(network, table.assign(E=[3, 1]), **QUIET)


ILLNESS = pf.ReactionNetwork(["Well -> Ill @ onset", "Ill -> Dead @ erlang(3, death)"])


def test_a_stage_stands_for_its_phases():
    wait, rates = stats.gamma(3, scale=1 / 1.5), {"onset": 2, "death": 0.5}
    table = pd.DataFrame({"time": [0, 0.5, 1, 3], "state": ["Well", "Ill", "Ill", "Dead"]})
    for exact in (True, ["Ill", "Dead"]):
        found = loglik(table, ILLNESS, rates, state="state", exact=exact)
        assert found == pytest.approx(stats.expon.logpdf(0.5, scale=0.5) + wait.logpdf(2.5))
    assert loglik(table[1:], ILLNESS, rates, state="state") == pytest.approx(np.log(wait.cdf(2.5) - wait.cdf(0.5)))
    noise = {"state": pf.Misclassification({"Ill": {"Well": 0.1}, "Well": {"Ill": 0.2}})}
    found = loglik(table[1:3], ILLNESS, rates, state="state", noise=noise, initial="Ill")
    assert found == pytest.approx(np.log(0.9**2 * wait.sf(0.5)))


def test_a_fit_of_stages_speaks_of_whole_stages():
    options = {"state": "state", "initial": "Well", "times": [0, 1, 2, 4], "exact": True, "paths": 40}
    drawn = ILLNESS.simulate({"onset": 2, "death": 0.5}, **options, random_seed=1)
    assert set(drawn["state"].values) == {"Well", "Ill", "Dead"}
    fit = pf.fit_exact(ILLNESS, drawn, **QUIET)
    death = pf.summary(fit).loc["death"]
    assert death["estimate"] == pytest.approx(0.5, abs=4 * death["se"])
    assert pf.sojourn(fit).loc["Ill", "estimate"] == pytest.approx(1 / death["estimate"])
    chance = pf.transition_matrix(fit, 2).loc[("estimate", "Ill"), "Dead"]
    assert chance == pytest.approx(stats.gamma.cdf(2, 3, scale=1 / (3 * death["estimate"])))


def test_a_fit_has_a_dim_for_its_groups(tmp_path, plt):
    (tmp_path / "model.txt").write_text(DECAY.text)
    LONG.to_csv(tmp_path / "data.csv", index=False)
    model, data, saved = (str(tmp_path / name) for name in ("model.txt", "data.csv", "fit.nc"))
    assert main(["fit", model, data, "--group", "age", "--start", "gamma=1", "--method", "exact", "-o", saved]) == 0
    fit = az.from_netcdf(saved)
    table = pf.summary(fit)
    assert table["estimate"].to_dict() == pytest.approx(
        {"gamma[0-4]": np.log(65 / 39), "gamma[65+]": np.log(39 / 12)}, 1e-3
    )
    assert fit["posterior"]["gamma"].dims == ("chain", "draw", "age")
    assert fit["posterior"]["gamma"].sel(age="65+").median() == pytest.approx(table["estimate"].iloc[1], rel=0.05)
    assert list(pf.profile(saved, var_names="gamma", progressbar=False).index) == list(table.index)
    assert [panel.get_ylabel() for panel in pf.plot_predictive(fit, var_names="I", draws=20)] == ["I[0-4]", "I[65+]"]


@pytest.mark.parametrize("order", [AGES, AGES[::-1], None])
def test_an_srn_takes_one_variable_for_all_entries(order):
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""), pm.Model(coords={"age": order or [0, 1]}) as model:
        gamma = pm.Flat("gamma", dims="age")
        data = pf.Observations(LONG, group="age")
        pf.SRN("y", DECAY, rates={"gamma": gamma}, observed=data, likelihood="exact")
        point = {"gamma": np.array([1.0, 0.5] if order == AGES[::-1] else [0.5, 1.0])}
        assert model.compile_logp()(point) == pytest.approx(expected(0.5, 1.0), abs=1e-4)
        model.add_coord("other", ["x", "y"])
        for wrong, words in ((pm.Flat("a", dims="other"), "dim 'other'"), (pm.Flat("b", shape=3), "3 values")):
            with pytest.raises(pf.ModelError, match=words):
                pf.SRN("z", DECAY, rates={"gamma": wrong}, observed=data)
