"""An individual's paths and true stages, against the oracle's transition matrices."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import pymc_frem as pf
from tests.individuals import MISREAD, ONSETS, PLAIN, RATES, STAGES, assert_shares, model, table

DRAWS = 20_000
ROWS = pd.DataFrame(
    {
        "path": 7,
        "time": [0, 1, 2, 2.4, 3, 3.7],
        "state": ["Well", "Ill", "alive", "", "Well", "Dead"],
        "x": [0.5, -1] * 3,
    }
)
LABELS = {"alive": ["Well", "Ill"]}


def true_stage(chain, rows, t):
    """The chance of each true stage at `t`, by carrying it along with the filter to the last row."""
    rows, reading = list(rows.itertuples()), chain.matrix(chain.misread(RATES), 1.0)
    forward = np.array(chain.first(7), float) * reading[:, 0]
    kept = np.ones((3, 3))
    kept[0, 1] = "Ill" not in chain.exact
    found = np.diag(forward)  # by the stage at t, and the stage now
    for before, row in pairwise(rows):
        if before.time < t <= row.time:
            found = np.diag(found.sum(axis=0) @ chain.carry(RATES, before.time, t, before, kept))
        found = found @ chain.carry(RATES, t if before.time < t <= row.time else before.time, row.time, before, kept)
        if row.state in chain.exact:
            found = found @ (chain.generator(RATES, row.time, before) * (1 - np.eye(3)))
        found = found * (reading @ np.isin(STAGES, LABELS.get(row.state, [row.state]) if row.state else STAGES))
    return found.sum(axis=1) / found.sum()


@pytest.mark.parametrize("onset", ONSETS)
@pytest.mark.parametrize("exact", [["Dead"], ["Ill", "Dead"]])
def test_paths_follow_censoring_misreading_and_exact_arrivals(onset, exact):
    misread = exact == ["Dead"]
    network, chain = model(onset, misread, exact=exact)
    chain, rows = replace(chain, first=lambda _: [0.6, 0.4, 0]), ROWS if onset == "step" else ROWS.drop(columns="x")
    noise = {"state": pf.Misclassification(MISREAD)} if misread else None
    seen = pf.Observations(
        rows, state="state", exact=exact, columns=LABELS, noise=noise, initial={"Well": 0.6, "Ill": 0.4}
    )
    bridges, times = (
        pf.sample_bridges(network, seen, RATES, draws=DRAWS, random_seed=1),
        [3.69, 0, 0.4, 1.3, 1.7, 2.4, 3.2],
    )
    grid = bridges.on_grid(times).mean("draw")
    assert_shares(np.hstack([grid[name].T for name in STAGES]), [true_stage(chain, rows, t) for t in times], DRAWS)
    chances = bridges.at_rows().loc[7]
    assert chances.index.tolist() == rows.time.tolist()
    np.testing.assert_allclose(
        chances.loc[[0, 2, 2.4, 3]], [true_stage(chain, rows, t) for t in (0, 2, 2.4, 3)], atol=1e-5
    )
    assert chances.loc[3.7, "Dead"] == 1
    path = bridges.path(0)
    assert (path.times[-1], path["Dead"][-1], path["Dead"][-2]) == (3.7, 1, 0)


def test_the_mean_number_of_moves_for_counts_of_one_individual():
    """Between two equal stages, a symmetric flip makes an even Poisson number of moves."""
    flip = pf.ReactionNetwork(["A -> B @ k", "B -> A @ k"])
    rows = pd.DataFrame({"time": [0, 1], "A": 1, "B": 0})
    for k in (0.7, 900.0):
        bridges = pf.sample_bridges(flip, rows, {"k": k}, draws=2000, random_seed=1)
        mean, error = bridges.expectation(lambda path: len(path.reactions))
        assert abs(mean - k * np.tanh(k)) < 4.5 * error
    with pytest.raises(ValueError, match="too fast"):
        pf.sample_bridges(flip, rows, {"k": 1e9})


def test_every_draw_of_many_subjects_passes_through_its_rows(monkeypatch):
    monkeypatch.setattr("pymc_frem.data.stages.hazards._BLOCK", 2000)
    data = table(paths=200)
    bridges, rows = pf.sample_bridges(PLAIN, data, RATES, draws=20, random_seed=1), data.to_dataframe()
    visits, bands = rows[rows.state != "Dead"], bridges.bands([0, 1, 2, 2.5, 4, 5], prob=1 - 1e-9)
    lowest = bands["Ill"].sel(band="lower").to_series().loc[list(zip(visits.path, visits.time, strict=True))]
    assert (lowest.values == (visits.state == "Ill")).all()
    assert (bridges.at_rows().idxmax(axis=1).values == rows.state.values).all()


def test_rates_that_cannot_give_the_rows_are_refused():
    seen = pf.Observations(ROWS.drop(columns="x"), state="state", columns=LABELS)
    with pytest.raises(pf.DataError, match="path 7, time 3 "):
        pf.sample_bridges(PLAIN, seen, RATES | {"b": 0})


def test_a_weight_changes_no_path_of_counts():
    decay, rows = pf.ReactionNetwork("X -> 0 @ k"), pd.DataFrame({"time": [0, 1], "X": [9, 4]})
    sources = rows, pf.Observations(rows.assign(n=10**9), weight="n")
    one, other = (pf.sample_bridges(decay, own, {"k": 1}, draws=50, random_seed=1) for own in sources)
    assert one.on_grid([0.5]).identical(other.on_grid([0.5]))
    assert one.at_rows()["X"].tolist() == [9, 4]
