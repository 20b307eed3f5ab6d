import numpy as np
import pandas as pd
import pytest

from pymc_frem import ReactionNetwork
from pymc_frem.data.binding import bind
from pymc_frem.data.pieces.transitions import distinct_rows, transitions_of


def cut(**columns):
    return transitions_of(bind(ReactionNetwork("0 <-> X @ a, b"), pd.DataFrame(columns)))


@pytest.mark.filterwarnings("ignore:.*these paths have one row")  # such a path is part of the test
def test_equal_intervals_are_counted_once_and_none_spans_two_paths():
    found = cut(path=[3, 3, 3, 4, 5, 5, 5], time=[1.5, 2, 3, 0, 0, 0.5, 1], X=[4, 7, 4, 9, 4, 7, 4])
    assert (found.start.tolist(), found.end.tolist()) == ([[4], [7], [7]], [[7], [4], [4]])
    assert (found.duration.tolist(), found.count.tolist()) == ([0.5, 1, 0.5], [2, 1, 1])
    assert (found.of_interval.tolist(), found.path.tolist()) == ([0, 1, 0, 2], [0, 0, 2, 2])
    assert (found.start_time.tolist(), found.end_time.tolist()) == ([1.5, 2, 0, 0.5], [2, 3, 0.5, 1])
    assert all(a.dtype == np.float64 and a.flags.c_contiguous for a in (found.start, found.end, found.count))
    assert found.describe(0) == "path 3, from time 1.5 (X = 4) to 2 (X = 7)"
    assert found.describe(2) == "path 5, from time 0.5 (X = 7) to 1 (X = 4)"


def test_an_unlabelled_path_is_described_by_its_times_in_full():
    assert cut(time=[1e6, 1e6 + 0.1], X=[1, 2]).describe(0) == "from time 1000000 (X = 1) to 1000000.1 (X = 2)"


@pytest.mark.parametrize("origin", [0, 1e6, -1e6, 2**20 - 5, 1.7e9])
@pytest.mark.parametrize("step", [0.1, 1 / 3])
def test_durations_that_differ_by_rounding_are_one(origin, step):
    found = cut(time=origin + step * np.arange(200), X=1)
    assert found.count.tolist() == [199]
    assert found.duration[0] == pytest.approx(step, rel=1e-8)


def test_durations_that_really_differ_stay_apart():
    found = cut(path=[0, 0, 1, 1, 2, 2], time=[0, 1, 0, 1 + 1e-12, 1e14, 1e14 + 1], X=1)
    assert found.duration[found.of_interval].tolist() == [1, 1 + 1e-12, 1]


def test_a_chain_of_close_durations_does_not_drift_into_one():
    steps = 1 + np.spacing(1e6) * np.arange(500)
    found = cut(time=1e6 + np.r_[0, np.cumsum(steps)], X=1)
    assert np.abs(found.duration[found.of_interval] - steps).max() <= 2 * np.spacing(1e6)


@pytest.mark.parametrize("scale", [1, 10**15])
def test_distinct_rows_agree_with_a_dictionary(scale):
    rows = np.random.default_rng(1).integers(-1, 2, (2000, 6)) * scale
    seen = {}
    expected = [seen.setdefault(tuple(row), len(seen)) for row in rows]
    first, index = distinct_rows(rows.T)
    assert index.tolist() == expected
    assert first.tolist() == [expected.index(u) for u in range(len(seen))]
