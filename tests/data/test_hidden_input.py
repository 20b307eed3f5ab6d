import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import pymc_frem as pf
from pymc_frem.data.binding import bind
from pymc_frem.data.pieces.problem import pose

DEATH = pf.ReactionNetwork("X -> 0 @ k")
SIR = pf.ReactionNetwork(["S + I -> 2 I @ beta / 30", "I -> R @ gamma"])
INFECTED = pd.DataFrame({"time": [1, 2, 3], "I": [5, 7, 4]})


def deaths(counts, **options):
    table = pd.DataFrame({"time": range(1, len(counts) + 1), "X": counts}, index=10 + np.arange(len(counts)))
    return bind(DEATH, pf.Observations(table, **options))


def test_a_misspelt_column_never_becomes_a_hidden_species():
    with pytest.raises(pf.DataError, match=r"'S'.*'Sus'.*columns=\{'its name': 'S'\}.*initial=\{'S': count"):
        bind(SIR, INFECTED.assign(Sus=25))
    with pytest.warns(UserWarning, match="not used: 'Sus'"):
        bind(SIR, pf.Observations(INFECTED.assign(Sus=25), initial={"S": 25}))
    with pytest.raises(pf.DataError, match="no column for the species 'X'"):
        bind(DEATH, pf.Observations(INFECTED, initial={"X": 5}))


@pytest.mark.parametrize("start", [{"S": 25}, {"S": 25, "I": 5, "R": 0}, {"S": 25, "R": stats.poisson(2)}])
def test_a_product_is_left_out_and_a_reactant_is_hidden(start):
    series = bind(SIR, pf.Observations(INFECTED, initial=start))
    assert series.kinetics.species == ("S", "I")
    np.testing.assert_array_equal(series.values, [[25, 5], [np.nan, 7], [np.nan, 4]])


@pytest.mark.parametrize("count", [9, 9.0, np.int32(9), np.array(9), xr.DataArray(9), stats.randint(9, 10)])
def test_a_count_in_any_form_starts_the_path_at_t0(count):
    series = deaths([7, 4], initial={"X": count}, t0=-0.5)
    assert (series.time.tolist(), series.values[:, 0].tolist()) == ([-0.5, 1, 2], [9, 7, 4])
    assert pose(series).sequences is None


@pytest.mark.parametrize("law", [stats.poisson(20), stats.binom(9, 0.3, loc=2), stats.nbinom(2, 0.01), stats.geom(0.2)])
def test_a_distribution_keeps_its_moments(law):
    listed = deaths([1, 0], initial={"X": law}, t0=0).initial[0]
    assert (listed.mean, listed.variance) == pytest.approx((law.mean(), law.var()))


def test_t0_adds_a_row_only_to_the_paths_that_start_later():
    table = pd.DataFrame({"path": [1, 1, 2], "time": [0, 1, 2], "X": [9, 5, 3]})
    series = bind(DEATH, pf.Observations(table, initial=pd.Series({"X": 9}), t0=0))
    assert (series.time.tolist(), series.values[:, 0].tolist()) == ([0, 1, 0, 2], [9, 5, 9, 3])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *[({"initial": {"X": x}}, "whole number") for x in (-1, 2.5, np.nan, np.inf, 1e16)],
        *[({"initial": {"X": x}}, "frozen discrete") for x in (True, None, [7], stats.norm(7), stats.poisson)],
        *[({"initial": {"X": x}}, "As text it is") for x in ("se ven", "poisson(1, 2)", "binomial(n)", "normal(7)")],
        *[
            ({"initial": {"X": x}}, "out of range")
            for x in ("poisson(-1)", "binomial(9, 1.5)", "negative_binomial(a, 0)")
        ],
        *[({"initial": {"X": x}}, "on counts from 0") for x in (stats.randint(-1, 9), stats.poisson(7, loc=0.5))],
        ({"initial": {"X": stats.randint(0, 10**9)}}, "on at most"),
        ({"initial": {"X": stats.poisson(-1)}}, "`initial` for 'X'"),
        ({"initial": {"X": stats.poisson([3, 4])}}, "`initial` for 'X'"),
        ({"initial": 7}, "must be a dict"),
        ({"initial": {"x": 7}}, "has 'x', but the species are 'X'"),
        ({"initial": {"X": 9}}, "row 10: .* is 7, which `initial` rules out.*`t0`"),
        ({"initial": {"X": stats.binom(5, 0.5)}}, "row 10: .* rules out"),
        ({"initial": {"X": 9}, "t0": 1.5}, "row 10: the time 1 is before the start"),
        ({"t0": 0}, r"at the start t0: .*initial=\{'X'"),
        *[({"t0": x}, "finite number") for x in ("0", np.nan, np.inf)],
        ({"noise": {"X": 2.0}}, "must be one of NormalNoise"),
        ({"noise": {"X": pf.PoissonNoise}}, "must be one of NormalNoise"),
        ({"noise": pf.PoissonNoise()}, "must be a dict"),
        ({"noise": {"Y": pf.PoissonNoise()}}, "has 'Y', but the measured species are 'X'"),
        ({"noise": {"X": pf.PoissonNoise()}}, r"row 10: .*initial=\{'X'"),
    ],
)
def test_bad_or_conflicting_options_are_refused(options, message):
    with pytest.raises(pf.DataError, match=message):
        deaths([7, 4], **options)


def test_an_empty_first_cell_needs_a_start():
    with pytest.raises(pf.DataError, match=r"row 10: .*initial=\{'X'"):
        deaths([None, 4])
    assert deaths([None, 4], initial={"X": 6}).values[:, 0].tolist() == [6, 4]


@pytest.mark.parametrize("kind", [pf.NormalNoise, pf.PoissonNoise, pf.BinomialNoise])
@pytest.mark.parametrize("argument", [0, -1, np.nan, np.inf, True, None, "", "1 - 2", "a b", "a, b"])
def test_noise_takes_a_positive_number_or_a_name(kind, argument):
    with pytest.raises(pf.ModelError, match=kind.__name__):
        kind(argument)


def test_a_noise_parameter_stays_in_its_range():
    with pytest.raises(pf.ModelError, match="at most 1"):
        pf.BinomialNoise(1.01)
    table, start = INFECTED.assign(S=20), {"S": 25, "I": 9}
    shared = pf.Observations(table, noise=dict.fromkeys("SI", pf.BinomialNoise("p")), initial=start)
    assert bind(SIR, shared).parameters.names == ("beta", "gamma", "p")
    for p in (0, 1.5):
        with pytest.raises(pf.ModelError, match=f"'p' the value {p}"):
            pf.loglik(SIR, shared, {"beta": 1, "gamma": 1, "p": p})


@pytest.mark.parametrize("noise", [pf.PoissonNoise(), pf.BinomialNoise("p")])
@pytest.mark.parametrize(("cell", "fault"), [(-1, "negative"), (2.5, "not a whole number")])
def test_only_normal_noise_gives_negative_or_fractional_values(noise, cell, fault):
    with pytest.raises(pf.DataError, match=f"row 11, column 'X': .*{fault}"):
        deaths([7, cell], noise={"X": noise}, initial={"X": 9})
    assert deaths([7, cell], noise={"X": pf.NormalNoise(1)}, initial={"X": 9}).values[1, 0] == cell


@pytest.mark.parametrize(
    ("noise", "start"),
    [(pf.BinomialNoise("p"), stats.binom(6, 0.5)), (pf.BinomialNoise(1), 8), (pf.PoissonNoise("scale"), 0)],
)
def test_a_first_measurement_that_the_start_cannot_give_is_refused(noise, start):
    with pytest.raises(pf.DataError, match=r"row 10, column 'X': .* cannot give 7"):
        deaths([7, 0], noise={"X": noise}, initial={"X": start})


def test_a_count_cannot_go_the_wrong_way_across_a_gap():
    with pytest.raises(pf.DataError, match=r"time 3 \(X = 6\): X rises from 5"):
        pose(deaths([5, None, 6]))


def test_a_saved_result_holds_the_whole_design(tmp_path):
    table = pd.DataFrame({"path": [1, 1, 1, 2], "time": [0, 1, 2, 1], "ill": [3.5, None, -0.2, 4.1]})
    design = {"noise": {"I": pf.NormalNoise(np.float32(1.5))}, "initial": {"S": stats.binom(4, 0.5), "I": 3}, "t0": 0}
    data, network = pf.Observations(table, columns={"ill": "I"}, **design), pf.ReactionNetwork("S -> I @ 1\nI -> 0 @ k")
    fit = pf.fit_exact(network, data, chains=1, cores=1, progressbar=False)
    fit.to_netcdf(str(tmp_path / "fit.nc"), engine="h5netcdf")
    saved = xr.load_dataset(tmp_path / "fit.nc", group="observed_data", engine="h5netcdf")
    expected = pf.loglik(network, data, {"k": 1}, method="exact").pointwise
    # An option that is passed replaces only its own part of the stored design.
    for source in (fit["observed_data"], saved, *(pf.Observations(saved, **{key: design[key]}) for key in design)):
        assert pf.loglik(network, source, {"k": 1}, method="exact").pointwise == pytest.approx(expected)
    with pytest.raises(pf.DataError, match="damaged"):
        pf.Observations(saved.assign_attrs(pymc_frem_design="{}"))


def test_every_path_whose_start_is_to_be_estimated_has_its_first_row_checked():
    table = pd.DataFrame({"path": [0, 0, 1, 1], "time": [0, 1, 0, 1], "X": [np.nan, 3, 5, 4]})
    initial = pd.DataFrame({"X": ["poisson(X0)", "poisson( X0 )"]})
    with pytest.raises(pf.DataError, match="the first count of 'X' is 5, which `initial` would estimate"):
        pf.loglik(pf.ReactionNetwork("X -> 0 @ k"), pf.Observations(table, initial=initial), {"k": 1, "X0": 5})
