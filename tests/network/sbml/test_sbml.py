import libsbml
import numpy as np
import pandas as pd
import pytest

import pymc_frem as pf
from tests.cases import EXTERNAL
from tests.network.test_grammar import propensities as at_state
from tests.oracles import random_network

SUITE = EXTERNAL.parent / "sbml"
TRIGGERED_BY_A_COUNT = 33
needs_suite = pytest.mark.skipif(
    not SUITE.is_dir(), reason="other people's models; shared/sbml is not beside the checkout"
)


def document(law="k * A", *, level=(3, 1), reversible=False):
    """A -> B with the law, in concentrations in a volume of 2, with the boundary species E."""
    found = libsbml.SBMLDocument(*level)
    model = found.createModel()
    add(
        add(model.createUnitDefinition(), Id="substance").createUnit(),
        Kind=libsbml.UNIT_KIND_ITEM,
        Exponent=1,
        Scale=0,
        Multiplier=1,
    )
    add(model.createCompartment(), Id="cell", Size=2.0, Constant=True)
    for name, concentration in (("A", 10.0), ("B", 1.5), ("E", 4.0)):
        add(
            model.createSpecies(),
            Id=name,
            Compartment="cell",
            InitialConcentration=concentration,
            Constant=False,
            BoundaryCondition=name == "E",
            HasOnlySubstanceUnits=False,
        )
    for name, value in (("k", 0.5), ("K", 3.0), ("r", 0.25)):
        add(model.createParameter(), Id=name, Value=value, Constant=True)
    reaction = add(model.createReaction(), Id="step", Reversible=reversible, Fast=False)
    for reference, name in (
        (reaction.createReactant(), "A"),
        (reaction.createReactant(), "E"),
        (reaction.createProduct(), "B"),
    ):
        add(reference, Species=name, Stoichiometry=1.0, Constant=True)
    reaction.createKineticLaw().setMath(libsbml.parseL3Formula(law))
    return found


def add(part, **values):
    for key, value in values.items():
        getattr(part, "set" + key)(libsbml.parseL3Formula(value) if key == "Math" else value)
    return part


@pytest.fixture
def load(tmp_path):
    def read(found, **options):
        (tmp_path / "m.xml").write_text(found if isinstance(found, str) else libsbml.writeSBMLToString(found), "utf-8")
        return pf.ReactionNetwork.from_file(tmp_path / "m.xml", **options)

    return read


def propensities(network, state=(20, 3), time=0.0):
    return at_state(network, dict(zip(network.species, state, strict=True)), time, **network._defaults).tolist()


@pytest.mark.parametrize("level", [(2, 4), (3, 1), (3, 2)])
def test_concentrations_boundary_species_functions_and_rules(load, level):
    found = document("cell * saturating(k, A, half) * E", level=level)
    model = found.getModel()
    add(model.createFunctionDefinition(), Id="saturating", Math="lambda(v, x, h, v * x / (h + x))")
    add(model.createParameter(), Id="half", Constant=False)
    add(model.createAssignmentRule(), Variable="half", Math="K + B")
    network = load(found)
    assert (network.species, network.parameters) == (("A", "B"), ("k",))
    assert propensities(network) == pytest.approx([2 * 0.5 * 10 / (3 + 1.5 + 10) * 4])
    start = network.simulate(times=[0])
    assert [start[name].item() for name in "ABE"] == [20, 3, 8]


@pytest.mark.parametrize(
    ("law", "value"),
    [
        ("k * piecewise(0, A < 5, 2, A < 20 && B > 1, 3)", 1.0),
        ("k * root(3, A - 2) * log10(A) * ln(exponentiale) * sqrt(4)", 2.0),
        ("k * -(-A)^1 * abs(-pi) / pi", 5.0),
    ],
)
def test_mathematics(load, law, value):
    assert propensities(load(document(law))) == pytest.approx([value])


def test_a_reversible_law_is_split(load):
    network = load(document("cell * (k * A - r * B) / (1 + A / K)", reversible=True))
    assert network.parameters == ("k", "r")
    assert network.stoichiometry.tolist() == [[-1, 1], [1, -1]]
    assert propensities(network) == pytest.approx(np.array([0.5 * 10, 0.25 * 1.5]) * 2 / (1 + 10 / 3))


def test_a_local_parameter_shadows_a_global_one(load):
    found = document()
    add(found.getModel().getReaction(0).getKineticLaw().createLocalParameter(), Id="k", Value=7.0)
    network = load(found)
    assert (network.parameters, propensities(network)) == (("step_k",), [70])


def test_the_user_chooses_the_parameters_and_constants(load):
    network = load(document("k * r * A"), estimate=["r"], constants={"k": 2})
    assert (network.parameters, propensities(network)) == (("r",), [5])
    for estimate in (["K"], ["k", "K"]):
        network = load(document("k * A / (K + A)"), estimate=estimate)
        assert (list(network.parameters), propensities(network)) == (estimate, pytest.approx([5 / 13]))
    assert load(document("k * A / (K + A)")).parameters == ("k",)
    with pytest.raises(pf.ModelError, match="not one of"):
        load(document("k * A / (K + A)"), estimate=["nope"])


def test_a_negative_parameter_may_have_any_value(load):
    found = document("k * A * exp(r * A)")
    found.getModel().getParameter("r").setValue(-0.1)
    network = load(found, estimate=["k", "r"])
    assert "r in (-inf, inf)" in network.text
    assert propensities(network) == pytest.approx([5 / np.e])
    assert network.simulate(times=[0, 100], random_seed=1)["A"].values.tolist() == [[20, 0]]


def test_time_in_laws_rules_and_initial_assignments(load):
    found = document("k * t * A * season * piecewise(1, time < 5, 2)")
    model = found.getModel()
    add(model.createParameter(), Id="t", Value=3.0, Constant=True)  # so that time needs another name
    add(model.createParameter(), Id="season", Constant=False)
    add(model.createAssignmentRule(), Variable="season", Math="2 + sin(time) * cos(time)")
    add(model.createAssignmentRule(), Variable="E", Math="time")
    add(model.createInitialAssignment(), Symbol="k", Math="time + season / 4")
    network = load(found)
    assert network.parameters == ("k",)
    assert propensities(network, time=1.0) == pytest.approx([15 * (2 + np.sin(2) / 2)])
    assert propensities(network, time=6.0) == pytest.approx([30 * (2 + np.sin(12) / 2)])
    assert network.simulate(times=[0, 4], paths=2)["E"].values.tolist() == [[0, 8]] * 2
    assert load(found, estimate=["t"]).parameters == ("t",)


def test_time_and_ranges_survive_export(load):
    lines = ["0 => X @ v * (1 + a * sin(day)) / (1 + X / K)", "X -> 0 @ d * exp(β * (day >= 2))"]
    network = pf.ReactionNetwork([*lines, "time: day", "a in (0, 1)", "β in (-inf, inf)"])
    rates = {"v": 9.0, "a": 0.5, "K": 4.0, "d": 0.3, "β": -0.2}
    text = network.to_sbml(rates=rates, initial={"X": 3})
    written = libsbml.readSBMLFromString(text)
    written.checkConsistency()
    assert written.getNumErrors(libsbml.LIBSBML_SEV_ERROR) == 0
    again = load(text)
    assert (again.parameters, again._declared.ranges) == (network.parameters, network._declared.ranges)
    for time in (1.0, 3.0):
        assert propensities(again, (3,), time) == pytest.approx(at_state(network, {"X": 3}, time, **rates))
    assert load(text, estimate=["K"]).parameters == ("K",)
    assert load(text, constants={"a": 0.2}).parameters == ("v", "K", "d", "β")
    with pytest.raises(pf.ModelError, match="'a' does not give a range"):
        load(text.replace('upper="1.0"', 'upper="high"'))
    with pytest.raises(pf.ModelError, match="no place for a covariate such as 'age'"):
        network.with_effects("age").to_sbml()


def test_effects_keep_the_defaults(load):
    network = load(document())
    one, other = (
        own.simulate(times=[1], paths=5, random_seed=1, covariates=given)
        for own, given in ((network, None), (network.with_effects("age"), {"age": 50}))
    )
    assert other.drop_vars("age").equals(one)


@pytest.mark.parametrize(
    ("law", "reversible", "message"),
    [
        ("k * delay(A, 1)", False, "'step': it has a delay"),
        ("k * tan(A)", False, "'step': it uses 'tan'"),
        ("k * A * (A - 1)", True, "'step': it is reversible"),
        ("k * A", True, "'step': it is reversible"),
        ("k * Z", False, "'Z' is not a species"),
    ],
)
def test_laws_that_are_refused_by_name(load, law, reversible, message):
    with pytest.raises(pf.ModelError, match=message):
        load(document(law, reversible=reversible))


def test_other_parts_that_are_refused_by_name(load):
    found = document()
    add(found.getModel().createRateRule(), Variable="K", Math="1")
    with pytest.raises(pf.ModelError, match="the rate rule for 'K'"):
        load(found)
    found = document()
    add(found.getModel().createAssignmentRule(), Variable="k", Math="2 * k")
    with pytest.raises(pf.ModelError, match="'k' is defined through itself"):
        load(found)
    for text, message in (
        ("<sbml><model>", "well-formed"),
        ("<a>" * 999, "nested"),
        ("<!DOCTYPE a []><a/>", "DOCTYPE"),
        ("<a/>", "SBML"),
    ):
        with pytest.raises(pf.ModelError, match=message):
            load(text)


@pytest.mark.filterwarnings("ignore:The law of")  # random laws ignore their reactants
@pytest.mark.parametrize("seed", range(12))
def test_export_then_import_keeps_the_likelihood(load, seed):
    case = random_network(seed)
    network = pf.ReactionNetwork([line.replace("k1", "β") for line in case.lines], combinatorial=seed % 2)
    rates = {name.replace("k1", "β"): value for name, value in case.rates.items()}
    text = network.to_sbml(rates=rates, initial=case.initial)
    written = libsbml.readSBMLFromString(text)
    written.checkConsistency()
    assert written.getNumErrors(libsbml.LIBSBML_SEV_ERROR) == 0
    again = load(text)
    assert (again.species, again.parameters) == (network.species, network.parameters)
    data = again.simulate(times=[0, 0.3, 1], paths=3, random_seed=seed)
    one, other = (pf.loglik(model, data, rates, method="exact").value for model in (network, again))
    assert one == pytest.approx(other, abs=1e-9)


@needs_suite
@pytest.mark.parametrize("number", range(1, 40))
def test_the_stochastic_test_suite(number):
    """A short form, with limits that 50 times a case leave room for. examples/studies/dsmts.py is the suite's own."""
    stem = SUITE / "dsmts" / f"{number:05}" / f"{number:05}"
    if number == TRIGGERED_BY_A_COUNT:
        with pytest.raises(pf.ModelError, match="the event 'reset': its trigger reads the count"):
            pf.ReactionNetwork.from_file(f"{stem}-sbml-l3v1.xml")
        return
    paths, truth = 64 if number in (5, 23) else 400, pd.read_csv(f"{stem}-results.csv", skipinitialspace=True)
    found = pf.ReactionNetwork.from_file(f"{stem}-sbml-l3v1.xml").simulate(
        times=truth["time"], paths=paths, random_seed=number
    )
    for name in (column.removesuffix("-mean") for column in truth if column.endswith("-mean")):
        miss = np.abs(found[name].mean("path").values - truth[f"{name}-mean"])
        assert (miss <= 5 * truth[f"{name}-sd"] / np.sqrt(paths) + 1e-6).all()


@needs_suite
def test_a_level_2_model_from_biomodels():
    with pytest.warns(UserWarning, match="the default of Level 2"):  # its numbers are counts, but it does not say so
        network = pf.ReactionNetwork.from_file(SUITE / "vilar_oscillator.xml")
    assert (len(network.species), len(network.parameters)) == (9, 16)
    found = network.simulate(times=[0, 5], random_seed=1)
    assert ((found["DA"] + found["DAp"]) == 1).all()
    assert found["A"][0, 1] > 100
