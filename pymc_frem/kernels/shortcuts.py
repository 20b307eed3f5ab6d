"""All uses of numba's private names. They save time, so where one is gone the kernels only compile or load slower."""

import hashlib
import re
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from numba import types

CHANGED = (AttributeError, ImportError, TypeError)  # what a renamed or rearranged private name raises
_IMPORT = re.compile(rb"^from (pymc_frem\.kernels[\w.]*) import", re.MULTILINE)


@cache
def _source_hash(module: str) -> str:
    """Hash a module's source, and that of every kernel module that it imports, directly or not."""
    source = Path(str(sys.modules[module].__file__)).read_bytes()
    others = "".join(_source_hash(name.decode()) for name in _IMPORT.findall(source))
    return hashlib.sha256(source + others.encode()).hexdigest()[:16]


def ignore_constants(compiled: Any) -> None:
    """Have a function compiled once for each type of argument. numba would do so for each constant too."""
    with suppress(*CHANGED):
        usual = compiled.get_call_template
        compiled.get_call_template = lambda given, named: usual(tuple(map(types.unliteral, given)), named)


def watch_callees(compiled: Any) -> None:
    """Key a kernel's cache on the sources of those that it calls too. numba would watch only its own file."""
    store = compiled._cache
    stamp = _source_hash(compiled.py_func.__module__)
    store._cache_file = type(store._cache_file)(store.cache_path, f"{store._impl.filename_base}.{stamp}", stamp)


def lighten_cache(compiled: Any) -> None:
    """Make a kernel's cache quick to load, and harmless where it cannot be written, as on a full disk."""
    store = compiled._cache

    def load(signature: Any, context: Any) -> Any:
        """numba would first import all that compiling needs, with SciPy's linear algebra."""
        try:
            from numba.core.runtime import rtsys

            rtsys.initialize(context)
            return store._load_overload(signature, context)
        except (OSError, *CHANGED):
            return type(store).load_overload(store, signature, context)

    def save(signature: Any, code: Any) -> None:
        with suppress(OSError):
            type(store).save_overload(store, signature, code)

    store.load_overload = load
    store.save_overload = save


def awaits_caching(compiled: Any) -> bool:
    """Tell whether a kernel has yet to be compiled, and will then be cached."""
    try:
        return not compiled.signatures and not Path(compiled._cache._cache_file._index_path).exists()
    except CHANGED:  # as where there is no cache
        return False


@cache
def unfinished() -> dict[str, Any]:
    """Return the options that leave a function for its callers to optimise and turn into machine code.

    They do so in any case, with their own copy. numba would do it again at every level of the calls.
    """
    try:
        from numba.core.codegen import JITCodeLibrary
        from numba.core.compiler import Compiler
        from numba.core.dispatcher import Dispatcher
    except ImportError:
        return {}
    needed = {
        JITCodeLibrary: ("_optimize_final_module", "_finalize_final_module", "_finalized"),
        Compiler: ("compile_extra",),
        Dispatcher: ("_compile_for_args", "_insert"),
    }
    if not all(hasattr(owner, name) for owner, names in needed.items() for name in names):
        return {}

    class Unfinished(JITCodeLibrary):
        codegen = SimpleNamespace(set_env=lambda *_: None)  # only a way in from Python needs an environment

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalized = True

    class PartCompiler(Compiler):
        def compile_extra(self, function: Any) -> Any:
            self.state.library = Unfinished(self.state.targetctx.codegen(), function.__qualname__)
            return super().compile_extra(function)

    return {"pipeline_class": PartCompiler, "no_cpython_wrapper": True}
