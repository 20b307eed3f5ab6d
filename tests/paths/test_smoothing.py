import numpy as np
import pytest
from scipy import stats

import pymc_frem as pf
from tests.oracles import arrivals, conversions

TIMES, GRID, DRAWS = [0, 0.5, 1, 2, 2.5], [0, 0.2, 1, 1.7, 2.5], 1000
DESIGNS = {
    "hidden": lambda: conversions(TIMES, hide="AC", initial={"A": stats.binom(5, 0.7), "B": 2, "C": 1}, t0=0),
    "scattered": lambda: conversions(TIMES, paths=2, missing=0.3),
    "noisy": lambda: arrivals(
        TIMES, values={"p": 0.7}, noise={"X": ("BinomialNoise", "p")}, initial={"X": stats.poisson(7)}
    ),
}


@pytest.fixture(scope="module", params=DESIGNS)
def drawn(request):
    experiment = DESIGNS[request.param]()
    return experiment, pf.sample_bridges(*experiment.inputs(pf), experiment.values, draws=DRAWS, cores=1, random_seed=1)


def test_marginals_and_bands_agree_with_the_dense_smoother(drawn):
    experiment, bridges = drawn
    grid, bands, oracle = bridges.on_grid(GRID), bridges.bands(GRID, prob=0.8), experiment.oracle

    def slack(p):  # the filter's own error adds about a tenth to the draws' variance
        return 4.5 * np.sqrt(1.1 * p * (1 - p) / DRAWS) + 3 / DRAWS

    for path, k in np.ndindex(grid.sizes["path"], len(GRID)):
        chance = oracle.smoothed(experiment.values, GRID[k], path)
        for name, counts in oracle.counts.items():
            exact = np.minimum(np.bincount(counts, chance).cumsum(), 1.0)
            found = (grid[name].values[:, path, k, None] <= np.arange(len(exact))).mean(axis=0)
            assert (np.abs(found - exact) <= slack(exact)).all()
            for level, edge in zip([0.1, 0.5, 0.9], bands[name].values[:, path, k], strict=True):
                assert (
                    chance[counts < edge].sum() - slack(level) <= level <= chance[counts <= edge].sum() + slack(level)
                )


def test_paths_are_valid_and_pass_through_the_exact_measurements(drawn):
    experiment, bridges = drawn
    for label, rows in experiment.oracle.table.groupby("path"):
        exact = {name: rows[name].dropna() for name in rows.columns[2:] if name not in experiment.oracle.noise}
        for draw in range(0, DRAWS, 10):
            path = bridges.path(draw, label)
            assert (path.times[0], path.end) == (0, 2.5)
            assert (path.durations >= 0).all()
            assert (path.states >= 0).all()
            for name, seen in exact.items():
                assert path.at(rows["time"][seen.index])[:, path.species.index(name)].tolist() == seen.tolist()


def test_a_product_that_was_left_out_follows_from_its_start():
    network, start = pf.ReactionNetwork(["S + I -> 2 I @ 0.1", "I -> R @ 0.5"]), {"S": 15, "I": 3, "R": 2}
    table = network.simulate({}, initial=start, times=[0, 1, 2], random_seed=1)[["I"]]
    bridges = pf.sample_bridges(network, pf.Observations(table, initial=start), draws=50, cores=1, random_seed=1)
    grid = bridges.on_grid([0, 0.5, 2])
    assert (grid["S"] + grid["I"] + grid["R"] == 20).all()
    assert (grid["R"].sel(time=0) == 2).all()
