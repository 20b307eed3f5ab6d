"""How kernels are compiled: cached, free of the GIL, and without fast-math, so that a seed means one result."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def _compile(function: F, **options: bool) -> F:
    jit = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    try:
        return cast(F, numba.njit(cache=True, **jit)(function))
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return cast(F, numba.njit(**jit)(function))


def kernel(function: F) -> F:
    """A kernel that may allocate."""
    return _compile(function, _nrt=True)


def leaf(function: F) -> F:
    """A kernel that allocates nothing. It skips reference counting, on which threads would contend."""
    return _compile(function, _nrt=False)


def helper(function: F) -> F:
    """A leaf that only kernels call. Without a way in from Python it compiles in half the time."""
    return _compile(function, _nrt=False, no_cpython_wrapper=True)


def inline(function: F) -> F:
    """A piece of a kernel, folded into its caller. Python cannot call it."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cast(F, numba.njit(error_model="numpy", **options)(function))
