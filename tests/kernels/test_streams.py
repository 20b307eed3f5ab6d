import math

import numba
import numpy as np
import pytest
from scipy import stats

from pymc_frem.kernels.lanes import WIDTH, load, store
from pymc_frem.kernels.streams import STRIDE, log, subkey, uniform, uniforms

KEY = np.uint64(1)


# These are not cached, for a cache would not notice a change in what they call.
@numba.njit
def fill_logs(values, out):
    for row in range(len(values)):
        store(out, row, log(load(values, row)))


@numba.njit
def fill_uniforms(counters, out):
    for row in range(len(counters)):
        store(out, row, uniforms(load(counters, row)))


@numba.njit
def fill_starts(key, starts, singles):
    for i in range(starts.size):
        starts[i], singles[i] = subkey(key, i), uniform(key, i)


def by_lanes(fill, values):
    out = np.empty(values.shape)
    fill(values.reshape(-1, WIDTH), out.reshape(-1, WIDTH))
    return out


def starts_and_singles(key, n):
    starts, singles = np.empty(n, np.uint64), np.empty(n)
    fill_starts(key, starts, singles)
    return starts, singles


def draws(key, paths=512, length=512):
    """(paths, length) numbers, as the simulator draws them."""
    steps = np.arange(1, length + 1, dtype=np.uint64) * STRIDE
    return by_lanes(fill_uniforms, starts_and_singles(key, paths)[0][:, None] + steps)


def assert_independent_uniforms(a, b):
    cells = np.bincount((16 * a).astype(int).ravel() * 16 + (16 * b).astype(int).ravel(), minlength=256)
    assert 1e-6 < stats.chisquare(cells).pvalue < 1 - 1e-6
    assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 5 / math.sqrt(a.size)


def test_the_logarithm_is_within_four_ulps():
    rng = np.random.default_rng(1)
    near = np.arange(-512, 512) * 2.0**-53
    edges = [centre * (1 + near) for centre in (1, 0.5, 2, math.sqrt(0.5), math.sqrt(2))]
    powers = 2.0 ** np.linspace(-1022, 1023, 1024).round()
    values = np.concatenate([rng.random(2**20), np.exp(rng.uniform(-708, 709, 2**16)), powers, *edges])
    exact = np.log(values)
    assert (np.abs(by_lanes(fill_logs, values) - exact) <= 4 * np.spacing(np.abs(exact))).all()


def test_the_stream_is_splitmix64():
    first_outputs = [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]  # from the state 0
    drawn = by_lanes(fill_uniforms, np.arange(1, WIDTH + 1, dtype=np.uint64) * STRIDE)
    assert drawn[:3].tolist() == [((word >> 12) + 0.5) / 2**52 for word in first_outputs]


def test_the_extreme_words_stay_inside_the_unit_interval():
    def unmix(word):
        for shift, multiplier in ((31, 0x94D049BB133111EB), (27, 0xBF58476D1CE4E5B9), (30, 1)):
            word = (word ^ word >> shift ^ word >> 2 * shift) * pow(multiplier, -1, 2**64) % 2**64
        return word

    drawn = by_lanes(fill_uniforms, np.array([unmix(0), unmix(2**64 - 1)] * (WIDTH // 2), np.uint64))
    assert drawn[:2].tolist() == [2.0**-53, 1 - 2.0**-53]
    assert (by_lanes(fill_logs, drawn) < 0).all()


@pytest.mark.parametrize("key", [0, 1, 2**64 - 1])
def test_numbers_are_uniform_and_do_not_repeat(key):
    for u in (draws(np.uint64(key)).ravel(), starts_and_singles(np.uint64(key), 2**16)[1]):
        assert stats.kstest(u, "uniform").pvalue > 1e-6
        assert np.unique(u).size == u.size


@pytest.mark.parametrize("lag", [1, 2, 16])
def test_successive_numbers_and_neighbouring_paths_are_independent(lag):
    u = draws(KEY)
    first = np.flatnonzero(np.arange(512) // lag % 2 == 0)  # pairs that share no number
    assert_independent_uniforms(u[:, first], u[:, first + lag])
    assert_independent_uniforms(u[first], u[first + lag])


@pytest.mark.parametrize("other", [2, 1 + 2**63, 1 + int(STRIDE)])
def test_related_keys_are_independent(other):
    u, v = draws(KEY), draws(np.uint64(other))
    assert_independent_uniforms(u, v)
    assert not np.intersect1d(u, v).size


def test_single_numbers_are_independent_of_the_paths_with_their_key():
    assert_independent_uniforms(starts_and_singles(KEY, 2**16)[1], draws(KEY, 2**16, 1))


def test_a_key_means_the_same_as_a_python_integer():
    assert (draws(2**62 + 12345, 16, 16) == draws(np.uint64(2**62 + 12345), 16, 16)).all()
