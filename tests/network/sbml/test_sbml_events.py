"""Events at fixed times. Most models here have no reaction that fires, so their counts are known exactly."""

import libsbml
import numpy as np
import pytest
from scipy import stats

import pymc_frem as pf
from tests.network.sbml.test_sbml import add, document, load  # noqa: F401
from tests.network.sbml.test_sbml_meaning import model_of

# ruff: noqa: F811

TIMES = [0, 1, 2, 3, 4]


def event(found, trigger, assigned, *, delay=None, priority=None, initial=False, persistent=True, stale=True):
    model = found.getModel()
    made = add(model.createEvent(), Id=f"e{model.getNumEvents()}", UseValuesFromTriggerTime=stale)
    add(made.createTrigger(), Math=trigger, InitialValue=initial, Persistent=persistent)
    for formula, create in ((delay, made.createDelay), (priority, made.createPriority)):
        if formula is not None:
            add(create(), Math=formula)
    for name, formula in assigned.items():
        add(made.createEventAssignment(), Variable=name, Math=formula)
    return found


def still(assigned=None, **options):
    """Only events change Y, which starts at 4. E is a boundary species."""
    values, amounts = {"k": 1, "T": 2, "dose": 3, "next": 1}, {"X": 0, "Y": 4, "E": 1}
    return model_of([("X", "", "k * E * X")], values, assigned, amounts=amounts, boundary="E", **options)


def course(network, name="Y"):
    return network.simulate(times=TIMES, random_seed=1)[name].values[0].tolist()


@pytest.mark.parametrize(
    ("trigger", "value", "options", "counts"),
    [
        ("time >= 2", "9", {}, [4, 4, 9, 9, 9]),
        ("T <= time", "0", {}, [4, 4, 0, 0, 0]),
        ("time == T", "Y + dose", {}, [4, 4, 7, 7, 7]),
        ("time > T", "1 + Y + dose - 2", {}, [4, 4, 4, 6, 6]),
        ("T / 2 < time", "0.1 * 30", {"delay": "T"}, [4, 4, 4, 4, 3]),
        ("time >= 1", "Y + time", {"delay": "1", "stale": False}, [4, 4, 6, 6, 6]),
        ("time >= 1", "Y - min(9, Y)", {}, [4, 0, 0, 0, 0]),
        ("time >= 0", "9", {}, [9] * 5),
        ("time > -3", "9", {"delay": "1"}, [4, 9, 9, 9, 9]),
        ("time >= 0", "9", {"initial": True}, [4] * 5),
        ("time > 0", "9", {"initial": True}, [4, 9, 9, 9, 9]),
        ("time == -1", "9", {}, [4] * 5),
    ],
)
def test_when_an_event_acts_and_what_it_does(load, trigger, value, options, counts):
    network = load(event(still(), trigger, {"Y": value}, **options))
    assert (network.parameters, course(network)) == (("k",), counts)


def test_level_2_has_no_event_at_the_start(load):
    found = event(event(document("0", level=(2, 4)), "time >= 0", {"A": "0"}), "time >= 2", {"A": "1"})
    assert course(load(found), "A") == [20, 20, 2, 2, 2]


def test_concentrations_are_turned_into_counts(load):
    network = load(event(document("0"), "time >= 2", {"A": "2.5", "B": "B + 0.5", "E": "0.25"}))
    assert [course(network, name)[1:3] for name in "ABE"] == [[20, 5], [3, 4], [8, 0.5]]


def test_times_and_amounts_follow_assignments_and_constants(load):
    found = event(still({"T": "next + 1", "dose": "2 * T"}), "time >= T", {"Y": "dose"})
    assert course(load(found)) == [4] * 5
    assert course(load(found, constants={"next": 2})) == [4, 4, 4, 6, 6]
    assert course(load(found, constants={"T": 1, "dose": 7})) == [4, 7, 7, 7, 7]
    assert load(found, estimate=["dose"]).simulate({"dose": 8}, times=[2])["Y"].item() == 8
    with pytest.raises(pf.ModelError, match="'e1', 'next' sets its time, so it cannot be estimated"):
        load(found, estimate=["next"])


@pytest.mark.parametrize(("trigger", "value"), [("time >= k", "9"), ("time >= 1", "9 * k")])
def test_a_rate_that_an_event_uses_is_not_estimated_by_default(load, trigger, value):
    with pytest.warns(UserWarning, match="keep the file's values.*: k. In the event 'e1'"):
        network = load(event(still(), trigger, {"Y": value}))
    assert (network.parameters, course(network)) == ((), [4, 9, 9, 9, 9])


def test_an_event_that_moves_its_own_time_repeats(load):
    found = event(still(), "time >= next", {"Y": "Y + 1", "next": "next + T"})
    assert course(load(event(found, "time >= 2", {"Y": "0"}))) == [4, 5, 0, 1, 1]
    with pytest.raises(pf.ModelError, match="'e1' and 'e3' may act on 'Y' at one time"):
        load(event(found, "time >= 7", {"Y": "0"}))


@pytest.mark.parametrize(
    ("values", "priorities", "stale", "outcome"),
    [
        (("Y + 1", "9"), ("1", "T"), False, 10),
        (("Y + 1", "9"), ("T", "1"), True, 9),
        (("Y + 1", "Y + 2"), (None, None), False, 7),
        (("Y + 1", "9"), ("1", "T"), True, "'e1' would use the count from before both"),
        (("Y + 1", "Y + 2"), (None, None), True, "would use the count from before both"),
        (("8", "9"), ("1", "1"), False, "leaves open"),
        (("Y + 1", "9"), ("1", None), False, "leaves open"),
    ],
)
def test_events_at_one_time(load, values, priorities, stale, outcome):
    found = still()
    for value, priority in zip(values, priorities, strict=True):
        event(found, "time >= 2", {"Y": value}, priority=priority, stale=stale)
    if isinstance(outcome, str):
        with pytest.raises(pf.ModelError, match=outcome):
            load(found)
    else:
        assert course(load(found))[2] == outcome


def test_a_parameter_or_a_boundary_species_steps(load):
    found = still({"dose": "k / 4"})  # which reads k as it is at the start
    for trigger, assigned in (("time > 3", {"k": "0"}), ("time >= 1", {"k": "dose"}), ("time >= 2", {"E": "0.5"})):
        event(found, trigger, assigned)
    network = load(found, estimate=["k"])
    assert course(network, "E") == [1, 1, 0.5, 0.5, 0.5]
    left = network.simulate({"k": 0.8}, initial={"X": 10_000}, times=TIMES[1:], random_seed=1)["X"].values[0]
    exact = stats.binom(10_000, np.exp(-np.cumsum([0.8, 0.2, 0.1, 0])))
    assert (np.abs(left - exact.mean()) < 5 * exact.std()).all()


@pytest.mark.parametrize(
    ("trigger", "assigned", "options", "message"),
    [
        ("X > 3", {"Y": "1"}, {}, "its trigger reads the count 'X'"),
        ("time < 3", {"Y": "1"}, {}, "its trigger t < 3 is not time reaching a constant"),
        ("time >= 2 * T", {"T": "1"}, {}, "its time reads the changing value 'T'"),
        ("time >= T", {"T": "2 * T"}, {}, "an event that moves its own time"),
        ("time >= T", {"T": "T + 1", "k": "2"}, {}, "it repeats, so it can change only counts"),
        ("time >= k", {"k": "k + 1"}, {}, "it repeats by moving 'k' on"),
        ("time >= 1", {"Y": "1"}, {"delay": "X"}, "its delay reads the count 'X'"),
        ("time == 1", {"Y": "1"}, {"delay": "1", "persistent": False}, "its delay .* not persistent"),
        ("time >= 1", {"Y": "Y + 1"}, {"delay": "1"}, "it has a delay, and uses 'Y'"),
        ("time >= 1", {"Y": "2.5"}, {}, "the new count of 'Y' is 2.5"),
        ("time >= 1", {"Y": "Y - 1"}, {}, "the increase of 'Y' is -1"),
        ("time >= 1", {"Y": "Y / 2"}, {}, "the new count of 'Y' reads the count 'Y'"),
        ("time >= 1", {"Y": "Y + min(2, X)"}, {}, "the increase of 'Y' reads the count 'X'"),
        ("time >= 1", {"Y": "dose", "dose": "1"}, {}, "the new count of 'Y' reads the changing value 'dose'"),
        ("time >= 1", {"k": "X"}, {}, "the new value of 'k' reads the count 'X'"),
        ("time >= 1", {"cell": "1"}, {}, "it changes 'cell'"),
        ("time >= 1", {"n_X_0": "2"}, {}, "it changes 'n_X_0'"),
    ],
)
def test_events_that_are_refused(load, trigger, assigned, options, message):
    with pytest.raises(pf.ModelError, match=f"In the event 'e1': {message}"):
        load(event(still(), trigger, assigned, **options))


@pytest.mark.parametrize(
    ("lines", "a", "b"),
    [
        (["at 2: A = 50"], [7, 7, 50, 50, 50], [0] * 5),
        (["after 1, 3: 0 => A + 2 B @ dose"], [7, 7, 10, 10, 13], [0, 0, 6, 6, 12]),
        (["at 0 every 2: A => B @ dose"], [4, 4, 1, 1, 0], [3, 3, 6, 6, 7]),
        (["at 1: 3 A => A + 2 B @ 9"], [7, 1, 1, 1, 1], [0, 6, 6, 6, 6]),
        (["at 1, 3: A + 2 B => 3 B @ 2", "at 2: B = 2"], [7, 7, 7, 5, 5], [0, 0, 2, 4, 4]),
        (["after 1: A = 2", "move: at 1: A -> B @ 1", "at 1: 0 => A @ 1"], [7, 1, 2, 2, 2], [0, 7, 7, 7, 7]),
        (["time: s", "at 1 every 1: 0 => A @ s", "at 1 every 2: A -> 0 @ 1"], [7, 0, 2, 0, 4], [0] * 5),
    ],
)
def test_changes_by_number_survive_export(load, lines, a, b):
    network = pf.ReactionNetwork(["idle: A + B + C -> 0 @ k", *lines])
    rates = dict.fromkeys(network.parameters, 3)
    text = network.to_sbml(rates=rates, initial={"A": 7, "B": 0, "C": 0})
    written = libsbml.readSBMLFromString(text)
    written.checkConsistency()
    assert written.getNumErrors(libsbml.LIBSBML_SEV_ERROR) == 0
    assert [reaction.getName() for reaction in written.getModel().getListOfReactions()] == ["idle"]
    again = load(text)
    assert (again.parameters, course(again, "A"), course(again, "B")) == (network.parameters, a, b)


@pytest.mark.parametrize(
    ("line", "message"),
    [("at 1: A -> 0 @ p", "by chance"), ("at 1: 0 -> A @ 3", "by chance"), ("at -1: A = 3", "before the time 0")],
)
def test_changes_that_cannot_be_exported(line, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.ReactionNetwork(["A -> 0 @ k", line]).to_sbml()
