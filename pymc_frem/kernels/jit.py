"""How kernels are compiled: cached, free of the GIL, and without fast-math, so that a seed means one result."""

import hashlib
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import IndexDataCacheFile

F = TypeVar("F", bound=Callable[..., Any])
_IMPORT = re.compile(rb"^from (pymc_frem\.kernels[\w.]*) import", re.MULTILINE)


@cache
def _source_hash(module: str) -> str:
    """Hash a module's source, and that of every kernel module that it imports, directly or not."""
    source = Path(str(sys.modules[module].__file__)).read_bytes()
    others = "".join(_source_hash(name.decode()) for name in _IMPORT.findall(source))
    return hashlib.sha256(source + others.encode()).hexdigest()[:16]


def _compile(function: F, **options: bool) -> F:
    jit = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    try:
        compiled, stamp = numba.njit(cache=True, **jit)(function), _source_hash(function.__module__)
    except (RuntimeError, OSError):  # no cache folder can be written, or the source is not a file
        return cast(F, numba.njit(**jit)(function))
    if not numba.config.DISABLE_JIT:
        # A cached kernel holds the code of those that it calls, but numba would watch only the kernel's own file.
        store = compiled._cache
        store._cache_file = IndexDataCacheFile(store.cache_path, f"{store._impl.filename_base}.{stamp}", stamp)
    return cast(F, compiled)


def awaits_caching(compiled: Any) -> bool:
    """Tell whether a kernel has yet to be compiled, and will then be cached."""
    if getattr(compiled, "signatures", True) or compiled.stats.cache_path is None:
        return False
    return not Path(compiled._cache._cache_file._index_path).exists()


def kernel(function: F) -> F:
    """Compile a kernel that may allocate."""
    return _compile(function, _nrt=True)


def leaf(function: F) -> F:
    """Compile a kernel that allocates nothing. It skips reference counting, on which threads would contend."""
    return _compile(function, _nrt=False)


def helper(function: F) -> F:
    """Compile a leaf that only kernels call. Without a way in from Python that takes half the time."""
    return _compile(function, _nrt=False, no_cpython_wrapper=True)


def inline(function: F) -> F:
    """Compile a function into each kernel that calls it. Python cannot call it."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cast(F, numba.njit(error_model="numpy", **options)(function))


def macro(function: F) -> F:
    """Paste a function into its callers. One that returns arrays needs this, to count references as they do."""
    return cast(F, numba.njit(inline="always")(function))
