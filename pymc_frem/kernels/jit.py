"""How kernels are compiled: cached, free of the GIL, and without fast-math, so that a seed means one result.

No kernel is compiled on the main thread, and only a `brief` one runs there; `_interrupts` says why.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeVar, cast

import numba
from numba import types
from numba.core import cgutils, event
from numba.core.registry import CPUDispatcher
from numba.extending import intrinsic

from pymc_frem._interrupts import off_main_thread, stop_if_abandoned
from pymc_frem.kernels import shortcuts

F = TypeVar("F", bound=Callable[..., Any])
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


class _Brief(CPUDispatcher):
    """A kernel that runs on its caller's thread."""

    def compile(self, sig: Any) -> Any:
        return off_main_thread(super().compile, sig)


class _Kernel(_Brief):
    """A kernel that may run for long, or may return arrays."""

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        stop_if_abandoned()
        answer = off_main_thread(partial(super().__call__, *arguments, **named))
        stop_if_abandoned()  # a kernel that was halted has only a part of its answer
        return answer


class _BetweenPasses(event.Listener):
    """This ends a compilation that nobody waits for, so that the program can exit."""

    def on_start(self, _: Any) -> None:
        stop_if_abandoned()

    def on_end(self, _: Any) -> None:
        pass


event.register("numba:run_pass", _BetweenPasses())


def _dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    compiled = numba.njit(**_OPTIONS, **options)(function)
    shortcuts.ignore_constants(compiled)
    return compiled


def _compile(function: F, **options: bool) -> F:
    if numba.config.DISABLE_JIT:
        return function
    try:
        compiled = _dispatcher(function, cache=True, **options)
        shortcuts.watch_callees(compiled)
    except (RuntimeError, OSError, *shortcuts.CHANGED):  # no folder can be written, or the cache could go stale
        compiled = _dispatcher(function, **options)
    else:
        shortcuts.lighten_cache(compiled)
    compiled.__class__ = _Kernel
    return cast(F, compiled)


def _part(function: F, **options: bool) -> F:
    def refuse(*_: Any) -> None:
        raise TypeError(f"Only kernels can call {function.__name__}. To call it from Python, make it a `kernel`.")

    if numba.config.DISABLE_JIT:
        return function
    compiled = _dispatcher(function, **shortcuts.unfinished(), **options)
    if shortcuts.unfinished():  # numba would jump to code that is not there
        compiled._compile_for_args = refuse
        compiled._insert = lambda *_: None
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


def kernel(function: F) -> F:
    """Compile a kernel that may allocate."""
    return _compile(function, _nrt=True)


def leaf(function: F) -> F:
    """Compile a kernel that allocates nothing. It skips reference counting, on which threads would contend."""
    return _compile(function, _nrt=False)


def brief(compiled: F) -> F:
    """Let a kernel run on the main thread, which saves a few tens of microseconds a call.

    It must end within a fraction of a second, and must return no array.
    """
    if isinstance(compiled, _Kernel):
        cast(Any, compiled).__class__ = _Brief
    return compiled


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
