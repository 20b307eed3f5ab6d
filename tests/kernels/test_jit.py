import numba
import numpy as np
import pytest

from pymc_frem.kernels.jit import by_address, helper, routine


@helper
def _twice(number):
    return 2 * number


@routine
def _filled(size):
    return np.zeros(size) + _twice(1) + _twice(size)


def test_a_part_is_compiled_once_and_only_kernels_can_call_it():
    assert numba.njit(lambda: _filled(3))().tolist() == [8.0] * 3
    assert len(_twice.signatures) == 1
    with pytest.raises(TypeError, match="Only kernels can call _twice"):
        _twice(1)


def test_a_call_by_address_passes_on_results_and_errors():
    callee = numba.njit(lambda size: _filled(size))
    address, call = by_address(callee, np.empty(0), 0)
    caller = numba.njit(lambda place, size: call(place, (size,)))
    assert caller(address(), 2).tolist() == [6.0] * 2
    with pytest.raises(ValueError, match="negative dimensions"):
        caller(address(), -1)
    with pytest.raises(TypeError, match="returns array"):
        by_address(callee, 0.0, 0)[0]()
