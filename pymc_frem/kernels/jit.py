"""How kernels are compiled: cached, free of the GIL, and without fast-math, so that a seed means one result."""

import hashlib
import re
import sys
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
from numba import types
from numba.core import cgutils
from numba.core.caching import IndexDataCacheFile
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.runtime import rtsys
from numba.extending import intrinsic

F = TypeVar("F", bound=Callable[..., Any])
_IMPORT = re.compile(rb"^from (pymc_frem\.kernels[\w.]*) import", re.MULTILINE)
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


class _Unfinished(JITCodeLibrary):
    """The code of a function that only kernels call, left for them to optimise and turn into machine code.

    They do so in any case, with their own copy. numba would do it again at every level of the calls.
    """

    codegen = SimpleNamespace(set_env=lambda *_: None)  # only a way in from Python needs an environment

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _PartCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Unfinished(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


@cache
def _source_hash(module: str) -> str:
    """Hash a module's source, and that of every kernel module that it imports, directly or not."""
    source = Path(str(sys.modules[module].__file__)).read_bytes()
    others = "".join(_source_hash(name.decode()) for name in _IMPORT.findall(source))
    return hashlib.sha256(source + others.encode()).hexdigest()[:16]


def _dispatcher(function: F, **options: Any) -> Any:
    """Make a function that is compiled once for each type of argument. numba would do so for each constant too."""
    compiled = numba.njit(**_OPTIONS, **options)(function)
    if not numba.config.DISABLE_JIT:
        usual = compiled.get_call_template
        compiled.get_call_template = lambda given, named: usual(tuple(map(types.unliteral, given)), named)
    return compiled


def _load(store: Any, signature: Any, context: Any) -> Any:
    """Load a cached kernel. numba would first import all that compiling needs, with SciPy's linear algebra."""
    rtsys.initialize(context)
    with store._guard_against_spurious_io_errors():
        return store._load_overload(signature, context)


def _compile(function: F, **options: bool) -> F:
    try:
        compiled, stamp = _dispatcher(function, cache=True, **options), _source_hash(function.__module__)
    except (RuntimeError, OSError):  # no cache folder can be written, or the source is not a file
        return cast(F, _dispatcher(function, **options))
    if not numba.config.DISABLE_JIT:
        # A cached kernel holds the code of those that it calls, but numba would watch only the kernel's own file.
        store = compiled._cache
        store._cache_file = IndexDataCacheFile(store.cache_path, f"{store._impl.filename_base}.{stamp}", stamp)
        store.load_overload = partial(_load, store)
    return cast(F, compiled)


def _part(function: F, **options: bool) -> F:
    def refuse(*_: Any) -> None:
        raise TypeError(f"Only kernels can call {function.__name__}. To call it from Python, make it a `kernel`.")

    compiled = _dispatcher(function, pipeline_class=_PartCompiler, no_cpython_wrapper=True, **options)
    compiled._compile_for_args, compiled._insert = refuse, lambda *_: None  # numba would jump to code that is not there
    return cast(F, compiled)


def compile_for(compiled: Any, *arguments: Any) -> Any:
    """Compile a kernel, or load it, for arguments like these, without running it. Returns numba's record of it."""
    kinds = tuple(map(numba.typeof, arguments))
    compiled.compile(kinds)
    return compiled.overloads[kinds]


def by_address(compiled: Any, result: Any, *arguments: Any) -> tuple[Callable[[], int], Any]:
    """Let a large kernel be called without being compiled into its caller, for a `result` and `arguments` like these.

    Returns a function that gives its address in this process, and `call(address, arguments)` for use in kernels.
    """
    returned, taken = numba.typeof(result), numba.typeof(arguments)

    @cache
    def address() -> int:
        found = compile_for(compiled, *arguments)
        if found.signature.return_type != returned:
            raise TypeError(f"{compiled.__name__} returns {found.signature.return_type}, not {returned}.")
        return int(found.library.get_pointer_to_function(found.fndesc.llvm_func_name))

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        rules = context.call_conv
        function = builder.inttoptr(values[0], rules.get_function_type(returned, taken.types).as_pointer())
        given = cgutils.unpack_tuple(builder, values[1])
        status, answer = rules.call_function(builder, function, returned, taken.types, given)
        with cgutils.if_unlikely(builder, status.is_error):
            rules.return_status_propagate(builder, status)
        return answer

    @intrinsic
    def call(_: Any, place: Any, given: Any) -> Any:
        return returned(types.intp, taken), emit

    return address, call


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


def routine(function: F) -> F:
    """Compile a function that may allocate, and that only kernels call. It is cached as a part of them."""
    return _part(function, _nrt=True)


def helper(function: F) -> F:
    """Compile a routine that allocates nothing."""
    return _part(function, _nrt=False)


def inline(function: F) -> F:
    """Compile a function into each kernel that calls it. Python cannot call it."""
    return _part(function, _nrt=False, forceinline=True)


def macro(function: F) -> F:
    """Paste a function into its callers. One that returns arrays needs this, to count references as they do."""
    return cast(F, numba.njit(inline="always")(function))
