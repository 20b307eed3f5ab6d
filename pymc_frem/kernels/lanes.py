"""Values that hold one number for each of WIDTH paths, as numba types.

They lower straight to LLVM vectors, so the simulator is SIMD by construction on every processor and does not hang on
what the loop vectoriser makes of it. Arithmetic and comparisons work lane by lane, and scalars broadcast.

A narrower kind, the *quad*, holds one number for each of four points of the parameters. The state engine uses it.
*Singles* have single precision, and so take half the instructions. The leaps draw with them.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH, QUAD = 32, 4
ALL = (1 << WIDTH) - 1  # the `bits` of flags that are all set
Lanes = Any  # how kernels annotate these values


def filling_lanes(paths: float) -> int:
    """Round a number of paths up to whole blocks."""
    return WIDTH * max(math.ceil(paths / WIDTH), 1)


class _LanesType(types.Type):
    def __init__(self, scalar: Any, element: Any, width: int = WIDTH) -> None:
        self.scalar = scalar
        self.vector = ir.VectorType(element, width)
        super().__init__(f"lanes({scalar}, {width})")


_INDEX = ir.IntType(32)
_REALS = _LanesType(types.float64, ir.DoubleType())
_WORDS = _LanesType(types.uint64, ir.IntType(64))
_SINGLES = _LanesType(types.float32, ir.FloatType())
_SHORT_WORDS = _LanesType(types.uint32, ir.IntType(32))
_FLAGS = _LanesType(types.boolean, ir.IntType(1))
_QUADS = _LanesType(types.float64, ir.DoubleType(), QUAD)
_QUAD_FLAGS = _LanesType(types.boolean, ir.IntType(1), QUAD)
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))


def _kind_of(*operands: Any, usual: Any = None) -> Any:
    """Return the one kind of lanes among the `operands`, or the `usual` one if all are scalars."""
    kinds = {operand for operand in operands if isinstance(operand, _LanesType)} or {usual}
    return kinds.pop() if len(kinds) == 1 else None


def _llvm(builder: Any, name: str, kind: _LanesType, operands: list[Any]) -> Any:
    signature = ir.FunctionType(kind.vector, [kind.vector] * len(operands))
    full_name = f"llvm.{name}.v{kind.vector.count}f{kind.scalar.bitwidth}"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, full_name), operands)


def _broadcast(context: Any, builder: Any, value: Any, given: Any, kind: _LanesType) -> Any:
    if isinstance(given, _LanesType):
        return value
    empty = ir.Constant(kind.vector, ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, given, kind.scalar), _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INDEX, kind.vector.count), None))


def _binary(function: Callable[..., Any], on_reals: str | None, on_words: str | None = None) -> None:
    """Give an operator its LLVM instructions; a comparison is named by its sign."""
    compares = on_reals is not None and not on_reals.isalpha()

    def typer(left: Any, right: Any) -> Any:
        kind = _kind_of(left, right)
        if isinstance(kind, _LanesType):
            return kind if not compares else _QUAD_FLAGS if kind is _QUADS else _FLAGS
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = _kind_of(*signature.args)
        left, right = (_broadcast(context, builder, *pair, kind) for pair in zip(values, signature.args, strict=True))
        if compares:
            return builder.fcmp_ordered(on_reals, left, right)
        return getattr(builder, str(on_reals if isinstance(kind.scalar, types.Float) else on_words))(left, right)

    type_callable(function)(lambda context: typer)
    for pair in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(function, *pair)(lower)


_binary(operator.add, "fadd", "add")
_binary(operator.sub, "fsub", "sub")
_binary(operator.mul, "fmul", "mul")
_binary(operator.truediv, "fdiv")
_binary(operator.and_, None, "and_")
_binary(operator.or_, None, "or_")
_binary(operator.xor, None, "xor")
_binary(operator.rshift, None, "lshr")
_binary(operator.lt, "<")
_binary(operator.le, "<=")
_binary(operator.gt, ">")
_binary(operator.ge, ">=")


def _memory(stride: int, reals: _LanesType = _REALS) -> tuple[Any, Any]:
    """Reading and writing a value's neighbours in a C-contiguous array, from its flat position `stride * place`."""

    def pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, values[0])
        kind = reals if signature.args[0].dtype == types.float64 else _WORDS
        place = context.cast(builder, values[1], signature.args[1], types.intp)
        first = builder.gep(array.data, [builder.mul(place, place.type(stride))])
        return builder.bitcast(first, kind.vector.as_pointer())

    @intrinsic
    def read(_: Any, array: Any, place: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.load(pointer(context, builder, signature, values), align=8)

        return (reals if array.dtype == types.float64 else _WORDS)(array, place), emit

    @intrinsic
    def write(_: Any, array: Any, place: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            builder.store(values[2], pointer(context, builder, signature, values), align=8)
            return context.get_dummy_value()

        return types.none(array, place, value), emit

    return read, write


load, store = _memory(WIDTH)  # a row of a (rows, WIDTH) array
load_at, store_at = _memory(1)
load_quad, store_quad = _memory(QUAD, _QUADS)  # a row of a (rows, QUAD) array


@intrinsic
def spread(_: Any, value: Any) -> Any:
    """The same real number, or the same word, in every lane."""
    kind = _WORDS if value == types.uint64 else _REALS
    return kind(value), lambda context, builder, _, values: _broadcast(context, builder, values[0], value, kind)


@intrinsic
def first_lane(_: Any, value: Any) -> Any:
    return types.float64(value), lambda context, builder, _, values: builder.extract_element(values[0], _INDEX(0))


@intrinsic
def where(_: Any, flags: Any, yes: Any, no: Any) -> Any:
    kind = _kind_of(yes, no, usual=_QUADS if flags is _QUAD_FLAGS else _REALS)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(
            values[0],
            _broadcast(context, builder, values[1], yes, kind),
            _broadcast(context, builder, values[2], no, kind),
        )

    return kind(flags, yes, no), emit


@intrinsic
def fused(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c, rounded once. Left to the compiler, the rounding would differ from processor to processor."""
    if a == b == c == types.float64:
        return a(a, b, c), lambda context, builder, _, values: builder.fma(*values)
    reals = _kind_of(a, b, c, usual=_REALS)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return _llvm(builder, "fma", reals, [_broadcast(context, builder, *pair, reals) for pair in pairs])

    return reals(a, b, c), emit


def _unary(name: str) -> Any:
    """Make one of LLVM's functions of a real number, of those that every processor rounds alike."""
    return intrinsic(
        lambda _, kind: (kind(kind), lambda context, builder, _, values: _llvm(builder, name, kind, values))
    )


root, floor, magnitude = _unary("sqrt"), _unary("floor"), _unary("fabs")


def _conversion(instruction: str, kinds: dict[_LanesType, _LanesType]) -> Any:
    """Make the function that turns each of the `kinds` into its counterpart."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(values[0], signature.return_type.vector)

    return intrinsic(lambda _, value: (kinds[value](value), emit))


narrow = _conversion("fptrunc", {_REALS: _SINGLES})
widen = _conversion("fpext", {_SINGLES: _REALS})
# The bits of reals as words, or of words as reals.
reinterpret = _conversion("bitcast", {_REALS: _WORDS, _WORDS: _REALS, _SINGLES: _SHORT_WORDS, _SHORT_WORDS: _SINGLES})


@intrinsic
def bits(_: Any, flags: Any) -> Any:
    """An integer whose bit i is lane i's flag."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(WIDTH)), ir.IntType(64))

    return types.int64(flags), emit


@intrinsic
def lowest(_: Any, mask: Any) -> Any:
    """The first lane set in a non-zero result of `bits`."""
    return types.int64(types.int64), lambda context, builder, _, values: builder.cttz(values[0], ir.IntType(1)(1))


@intrinsic
def summed(_: Any, value: Any) -> Any:
    """The sum over the lanes, in an order that is the same on every processor."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, size = values[0], WIDTH // 2
        while size:
            picks = (ir.Constant(ir.VectorType(ir.IntType(32), size), list(range(k, k + size))) for k in (0, size))
            vector, size = builder.fadd(*(builder.shuffle_vector(vector, vector, pick) for pick in picks)), size // 2
        return builder.extract_element(vector, ir.IntType(32)(0))

    return types.float64(value), emit
