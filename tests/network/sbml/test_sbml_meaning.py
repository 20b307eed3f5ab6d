"""Files that are valid SBML, and whose meaning is easy to lose: assignments, units, sources and guards."""

import math
import pickle

import libsbml
import pytest

import pymc_frem as pf
from tests.network.sbml.test_sbml import add, load  # noqa: F401
from tests.network.test_grammar import propensities

# ruff: noqa: F811


def model_of(reactions, values, assigned=None, *, amounts=None, boundary=(), level=(3, 2)):
    """Reactions are (reactants, products, law), with species in amounts. A reference's id is n_<species>_<number>."""
    found = libsbml.SBMLDocument(*level)
    model = found.createModel()
    add(model.createCompartment(), Id="cell", Size=2.0, Constant=True)
    for name, amount in (amounts or {"X": 10, "Y": 4}).items():
        flags = {"BoundaryCondition": name in boundary, "Constant": False, "HasOnlySubstanceUnits": True}
        add(model.createSpecies(), Id=name, Compartment="cell", InitialAmount=amount, **flags)
    for name, value in values.items():
        add(model.createParameter(), Id=name, Value=value, Constant=True)
    for name, formula in (assigned or {}).items():
        add(model.createInitialAssignment(), Symbol=name, Math=formula)
    for j, (left, right, law) in enumerate(reactions):
        reaction = add(model.createReaction(), Id=f"r{j}", Reversible=False, Fast=False)
        for side, create in ((left, reaction.createReactant), (right, reaction.createProduct)):
            for name in side.split():
                add(create(), Id=f"n_{name}_{j}", Species=name, Stoichiometry=1.0, Constant=True)
        add(reaction.createKineticLaw(), Math=law)
    return found


def laws(network, X=10, Y=4, **rates):
    assert set(rates) == set(network.parameters)
    return propensities(network, {"X": X, "Y": Y}, **rates).tolist()


VALUES = {"k0": 1.5, "k1": 1.0, "k2": 99.0, "k3": 99.0}
TWO = [("X", "", "k2 * X"), ("", "X", "k1")]


@pytest.mark.parametrize("estimate", [None, ["k1"]])
@pytest.mark.parametrize(
    ("law", "assigned", "value"),
    [
        ("k2 * X", {"k2": "2 * k1"}, 100),
        ("k2 * X", {"k2": "k0 * k3", "k3": "2 * k1"}, 150),
        ("cell * X", {"cell": "3 * k1"}, 150),
        ("Y * X", {"Y": "3 * k1"}, 150),
        ("k2 * X", {"k2": "k1 / X", "X": "20"}, 2.5),
        ("k2 * X", {"k2": "X / 10", "X": "20 * k1"}, 100),
    ],
)
def test_what_is_assigned_follows_the_estimated_parameter(load, law, assigned, value, estimate):
    network = load(model_of([("X", "", law), TWO[1]], VALUES, assigned, boundary="Y"), estimate=estimate)
    assert laws(network, k1=5) == pytest.approx([value, 5])
    assert laws(pf.ReactionNetwork(network.text), k1=5) == pytest.approx([value, 5])


def test_a_parameter_that_only_assignments_use(load):
    found = model_of(TWO, VALUES, {"k1": "2 * k0", "k2": "3 * k0"})
    for estimate in (None, ["k0"]):
        assert laws(load(found, estimate=estimate), k0=5) == [150, 10]
    assert laws(load(found, constants={"k0": 5}, estimate=[])) == [150, 10]
    assert laws(load(found, estimate=["k1", "k2"]), k1=7, k2=1) == [10, 7]
    assert laws(load(found, estimate=["k0"], constants={"k2": 1}), k0=5) == [10, 10]
    with pytest.raises(pf.ModelError, match="'k0', which only sets"):
        load(found, estimate=["k0", "k1", "k2"])


def test_a_shared_scale_does_not_tie_rates_together(load):
    network = load(model_of(TWO, VALUES | {"V": 2}, {"k1": "V * k0", "k2": "V * k3"}))
    assert network.parameters == ("k2", "k1")
    assert (network._defaults["k1"], network._defaults["k2"]) == (3, 198)


@pytest.mark.parametrize("assigned", [{"k2": "k1^2"}, {"n_X_0": "k1", "k2": "k1"}])
def test_an_assignment_that_cannot_be_followed_is_not_broken(load, assigned):
    found = model_of(TWO, VALUES, assigned)
    if "n_X_0" in assigned:
        with pytest.raises(pf.ModelError, match=r"'r0'.*stoichiometry"):
            load(found, estimate=["k1"])
    else:
        assert laws(load(found, estimate=["k1"]), k1=3) == [90, 3]
    with pytest.warns(UserWarning, match="keep the file's values.*: k1"):
        assert laws(load(found)) == [10, 1]


def test_initial_amounts_follow_the_rates_and_each_other(load):
    amounts = {"X": 0, "Y": 0, "E": 0}
    found = model_of([("X", "Y", "k1 * X")], VALUES, {"X": "100 - Y", "Y": "10 * k1", "E": "k1 / 2"}, amounts=amounts)
    network = pickle.loads(pickle.dumps(load(found)))

    def start(model, *rates, **options):
        return [model.simulate(*rates, times=[0], **options)[name].item() for name in "XYE"]

    assert start(network) == [90, 10, 0.5]
    assert start(network, {"k1": 3}) == [70, 30, 1.5]
    assert start(network, initial={"Y": 1}) == [99, 1, 0.5]
    assert start(load(found, constants={"k1": 3})) == [70, 30, 1.5]
    assert 'id="X" initialAmount="70.0"' in network.to_sbml(rates={"k1": 3})


def test_a_constant_that_was_assigned_from_another_start_is_named(load):
    network = load(model_of([("X", "Y", "k1 * X / k2")], VALUES, {"k2": "X + Y"}))
    assert network.constants["k2"] == 14
    network.simulate(initial={"X": 14, "Y": 0}, times=[1])
    with pytest.warns(UserWarning, match=r"k2 = X \+ Y.*14.*104"):
        network.simulate(initial={"X": 100}, times=[1])


def test_a_stoichiometry_has_a_name_and_may_be_assigned(load):
    found = model_of([("X", "Y", "k1 * n_Y_0 * X^n_X_0")], VALUES, {"n_Y_0": "2 * k0"})
    for constants, count in (({}, 3), ({"k0": 2}, 4), ({"n_Y_0": 5}, 5)):
        network = load(found, constants=constants)
        assert (network.stoichiometry.tolist(), laws(network, k1=1)) == ([[-1], [count]], [10 * count])
    with pytest.raises(pf.ModelError, match="whole stoichiometry"):
        load(found, constants={"k0": 0.7})
    found = model_of([("X", "Y", "k1 * X")], VALUES)
    add(found.getModel().createAssignmentRule(), Variable="n_Y_0", Math="X")
    with pytest.raises(pf.ModelError, match="fixed, whole stoichiometry"):
        load(found)


@pytest.mark.parametrize(
    ("law", "at_two"),
    [
        ("k1 * piecewise(X / Y, Y > 0, 0)", 5),
        ("piecewise(0, Y == 0, k1 * X / Y)", 5),
        ("piecewise(k1 * X / Y, Y > 0, 0, Y <= 0)", 5),
        ("k1 * piecewise(X / Y, Y, 0)", 5),
        ("k1 * piecewise(0, Y < 1, ln(Y), X / Y > 1, 7)", math.log(2)),
        ("k1 * piecewise(sqrt(Y - 1) + Y^-1 + (Y - 1)^0.5 + exp(1000 - 500 * Y), Y > 1, 0)", 3.5),
        ("k1 * piecewise(3, Y > 0 && X / Y > 1, 0)", 3),
        ("k1 * piecewise(0, Y == 0 || X / Y < 1, 3)", 3),
        ("k1 * piecewise(X / zero, zero > 0, Y)", 2),
        ("k1 * piecewise(Y, Y >= 0, NaN)", 2),
        ("k1 * piecewise(INF, Y < 0, Y)", 2),
    ],
)
def test_only_the_chosen_branch_counts(load, law, at_two):
    network = load(model_of([("", "X Y", law)], {"k1": 1, "zero": 0}))
    for copy in (network, pf.ReactionNetwork(network.text), load(network.to_sbml())):
        assert laws(copy, Y=0, k1=1) == [0]
        assert laws(copy, Y=2, k1=1) == pytest.approx([at_two])


@pytest.mark.parametrize(
    ("law", "exact"),
    [
        ("floor({} / {})", lambda a, b: a // b),
        ("ceiling({} / {})", lambda a, b: math.ceil(a / b)),
        ("quotient({}, {})", lambda a, b: math.trunc(a / b)),
        ("rem({}, {})", math.fmod),
        ("{} % {}", math.fmod),
    ],
)
def test_roundings_and_remainders_keep_their_signs(load, law, exact):
    network = load(model_of([("", "X Y", f"k1 * (20 + {law.format('(X - 7)', '(Y - 3)')})")], {"k1": 1}))
    for copy in (network, pf.ReactionNetwork(network.text), load(network.to_sbml())):
        for x, y in ((x, y) for x in (0, 1, 7, 13, 14) for y in (0, 6)):
            assert laws(copy, x, y, k1=1) == [20 + exact(x - 7, y - 3)]


@pytest.mark.parametrize("law", ["piecewise(1 / (Y - 4), Y > 0, 0)", "piecewise(1, Y < 4)", "piecewise(NaN, Y > 0, 1)"])
def test_a_chosen_branch_that_is_undefined_is_an_error(load, law):
    with pytest.raises(pf.ModelError, match="not finite at X = 10, Y = 4"):
        load(model_of([("", "X Y", law)], {})).simulate(times=[1])


@pytest.mark.parametrize("amount", [0, 1, 10**6])
def test_a_source_that_is_no_boundary_species_is_named(load, amount):
    reactions, amounts = [("Source", "X", "k1")], {"Source": amount, "X": 0}
    with pytest.warns(UserWarning, match=r"'r0'.*positive at Source = 0.*boundaryCondition"):
        network = load(model_of(reactions, VALUES, amounts=amounts))
    assert network.simulate(times=[100], random_seed=1)["X"].item() <= amount
    fixed = load(model_of(reactions, VALUES, amounts=amounts, boundary=["Source"]))
    assert fixed.simulate(times=[100], random_seed=1)["X"].item() > 50


def test_a_law_that_vanishes_through_a_conserved_total_is_silent(load):
    reactions = [("X", "Y", "k1 * (14 - Y)"), ("Y", "X", "k2 * Y")]
    assert laws(load(model_of(reactions, VALUES)), k1=1, k2=1) == [10, 4]
    with pytest.warns(UserWarning, match="positive at X = 0"):
        load(model_of(reactions, VALUES, amounts={"X": 5, "Y": 4}))


def with_units(level, definitions, species="", **attributes):
    found = model_of(TWO, VALUES, level=level)
    model = add(found.getModel(), **attributes)
    add(model.getSpecies("X"), SubstanceUnits=species)
    for name, (kind, scale, multiplier) in definitions.items():
        unit = add(model.createUnitDefinition(), Id=name).createUnit()
        add(unit, Kind=libsbml.UnitKind_forName(kind), Scale=scale, Multiplier=multiplier, Exponent=1)
    return found


@pytest.mark.parametrize(
    ("level", "definitions", "options", "message"),
    [
        ((2, 4), {}, {}, r"X in mole \(the default of Level 2"),
        ((2, 4), {"substance": ("mole", -6, 1)}, {}, "X in micromole"),
        ((2, 4), {"substance": ("item", 0, 1)}, {"species": "gram"}, "X in gram"),
        ((3, 1), {}, {"SubstanceUnits": "mole"}, "X in mole"),
        ((3, 2), {"u": ("mole", 0, 1e-9)}, {"species": "u", "SubstanceUnits": "item"}, "nanomole .the unit 'u'"),
        ((3, 2), {"u": ("item", 3, 1)}, {"SubstanceUnits": "u"}, "1000 item"),
        ((3, 2), {}, {"SubstanceUnits": "item", "ExtentUnits": "mole"}, "laws in mole"),
        ((3, 2), {}, {"SubstanceUnits": "avogadro"}, "avogadro"),
    ],
)
def test_amounts_that_are_not_molecules_are_named(load, level, definitions, options, message):
    with pytest.warns(UserWarning, match=message) as caught:
        assert load(with_units(level, definitions, **options))._defaults["X"] == 10
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("level", "definitions", "options"),
    [
        ((2, 4), {"substance": ("item", 0, 1)}, {}),
        ((2, 4), {}, {"species": "item"}),
        ((3, 2), {}, {}),
        ((3, 2), {}, {"SubstanceUnits": "mole", "species": "dimensionless"}),
        ((3, 2), {"u": ("mole", -24, 1.66054)}, {"SubstanceUnits": "u", "ExtentUnits": "u"}),
    ],
)
def test_molecules_are_silent(load, level, definitions, options):
    assert load(with_units(level, definitions, **options))._defaults["X"] == 10
