"""Explicit SIMD vectors for Numba.

LLVM's own vectoriser gives up on, or guards heavily, loops over many rows that might overlap. With
these, a kernel says `for j in range(0, width, LANES)` and reads like scalar code. Numbers mix freely
with vectors, and take their precision.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import models, overload, register_model

from ..internals import VOID_POINTER, array_start, cpu_features, declare_function, stack_slot

# Its type hints describe a wrapper that drops an argument of the function, which a type checker misreads.
intrinsic: Any = extending.intrinsic

# With AVX-512 a masked access costs less than the branch that would avoid it; elsewhere it costs far more.
_MASKS_ARE_FREE = "+avx512f" in cpu_features()
LANES = 16 if _MASKS_ARE_FREE else 8
_FLAGS = ("contract", "nsz", "arcp", "afn", "ninf", "nnan")
_INDEX = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES))


def _splat(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined)
    zeros = ir.Constant(ir.VectorType(_INDEX, LANES), None)
    return builder.shuffle_vector(builder.insert_element(empty, value, _INDEX(0)), empty, zeros)


def _call(builder: Any, name: str, vector: Any, result: Any, arguments: list[Any], suffix: str = "") -> Any:
    name = f"llvm.{name}.v{LANES}{vector.element.intrinsic_name}{suffix}"
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = declare_function(builder.module, kind, name)
    return builder.call(function, arguments, fastmath=() if suffix else _FLAGS)


def _lanewise(build: Callable[..., Any], *kinds: Any) -> Any:
    vector = next(kind for kind in kinds if isinstance(kind, Vector))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = [
            value if isinstance(kind, Vector) else _splat(builder, context.cast(builder, value, kind, vector.dtype))
            for kind, value in zip(signature.args, values, strict=True)
        ]
        return build(builder, *operands)

    return vector(*kinds), generate


def _overload_operator(function: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return _lanewise(lambda builder, x, y: getattr(builder, instruction)(x, y, flags=_FLAGS), a, b)

    @overload(function, jit_options={"forceinline": True})
    def implementation(a, b):  # type: ignore[no-untyped-def]  # Numba compares it with the lambda's signature.
        return (lambda a, b: apply(a, b)) if isinstance(a, Vector) or isinstance(b, Vector) else None


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _overload_operator(getattr(operator, _name), _instruction)


def _choose(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">=", a, b, flags=_FLAGS), then, otherwise, flags=_FLAGS)


@intrinsic
def if_at_least(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return _lanewise(_choose, a, b, then, otherwise)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    return _lanewise(lambda builder, x, y: _choose(builder, x, y, x, y), a, b)


@intrinsic
def minimum(_: Any, a: Any, b: Any) -> Any:
    return _lanewise(lambda builder, x, y: _choose(builder, x, y, y, x), a, b)


@intrinsic
def sqrt(_: Any, a: Any) -> Any:
    return _lanewise(lambda builder, x: _call(builder, "sqrt", x.type, x.type, [x]), a)


@intrinsic
def absolute(_: Any, a: Any) -> Any:
    return _lanewise(lambda builder, x: _call(builder, "fabs", x.type, x.type, [x]), a)


@intrinsic
def lane_sum(_: Any, a: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        x, half = values[0], LANES
        while half := half // 2:
            x = builder.fadd(x, _shuffle(builder, x, [lane ^ half for lane in range(LANES)]))
        return builder.extract_element(x, _INDEX(0))

    return a.dtype(a), generate


def _shuffle(builder: Any, x: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(x, x, ir.Constant(ir.VectorType(_INDEX, LANES), order))


@intrinsic
def swap_neighbours(_: Any, a: Any) -> Any:
    """Exchange the real and imaginary parts of interleaved complex numbers."""
    return _lanewise(lambda builder, x: _shuffle(builder, x, [lane ^ 1 for lane in range(LANES)]), a)


@intrinsic
def shift_lanes(_: Any, before: Any, a: Any) -> Any:
    """`a` moved one lane on, with the last lane of the vector before it in front."""
    order = ir.Constant(ir.VectorType(_INDEX, LANES), list(range(LANES - 1, 2 * LANES - 1)))
    return _lanewise(lambda builder, x, y: builder.shuffle_vector(x, y, order), before, a)


@intrinsic
def interleave(_: Any, a: Any, b: Any) -> Any:
    """Two vectors that take their lanes from `a` and `b` in turn."""
    pair = types.UniTuple(a, 2)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        order = [lane // 2 + lane % 2 * LANES for lane in range(2 * LANES)]
        halves = (ir.Constant(ir.VectorType(_INDEX, LANES), half) for half in (order[:LANES], order[LANES:]))
        return context.make_tuple(builder, pair, [builder.shuffle_vector(*values, half) for half in halves])

    return pair(a, b), generate


@intrinsic
def pair_sums(_: Any, a: Any, b: Any) -> Any:
    """The sums of neighbouring lanes, those of `a` first: the adjoint of interleaving a vector with itself."""
    even, odd = (ir.Constant(ir.VectorType(_INDEX, LANES), list(range(first, 2 * LANES, 2))) for first in (0, 1))
    return _lanewise(
        lambda builder, x, y: builder.fadd(builder.shuffle_vector(x, y, even), builder.shuffle_vector(x, y, odd)), a, b
    )


@intrinsic
def conjugate(_: Any, a: Any) -> Any:
    return _lanewise(lambda builder, x: builder.fmul(x, ir.Constant(x.type, [1.0, -1.0] * (LANES // 2))), a)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, Any]:
    """A pointer to the vector that starts at row[index], and the vector's type."""
    row = signature.args[0]
    vector = context.get_value_type(Vector(row.dtype))
    start = builder.gep(array_start(context, builder, row, values[0]), [values[1]])
    return builder.bitcast(start, vector.as_pointer()), vector


def _is_row(kind: Any) -> bool:
    return isinstance(kind, types.Array) and kind.ndim == 1 and kind.layout == "C"


def _first_lanes(builder: Any, count: Any) -> Any:
    lanes = ir.Constant(ir.VectorType(_INDEX, LANES), list(range(LANES)))
    return builder.icmp_signed("<", lanes, _splat(builder, builder.trunc(count, _INDEX)))


@intrinsic
def only_first(_: Any, count: Any, a: Any) -> Any:
    """`a` with zeros from lane `count` on, whatever was there."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(_first_lanes(builder, values[0]), values[1], ir.Constant(values[1].type, None))

    return a(types.intp, a), generate


def _whole_or_masked(builder: Any, values: Any, whole: Callable[[], Any], masked: Callable[[Any], Any]) -> None:
    remaining = builder.sub(values[2], values[1])
    mask = _first_lanes(builder, remaining)
    if _MASKS_ARE_FREE:
        masked(mask)
        return
    with builder.if_else(builder.icmp_signed(">=", remaining, remaining.type(LANES)), likely=True) as (full, tail):
        with full:
            whole()
        with tail:
            masked(mask)


@intrinsic
def peek(_: Any, row: Any, index: Any) -> Any:
    """Load a whole vector from a scratch row, which has room to spare."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, vector = _address(context, builder, signature, values)
        return builder.load(pointer, align=1, typ=vector)

    return (Vector(row.dtype)(row, types.intp), generate) if _is_row(row) else None


@intrinsic
def splat(_: Any, row: Any, value: Any) -> Any:
    """A vector full of the value, in the row's precision."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _splat(builder, context.cast(builder, values[1], value, row.dtype))

    return Vector(row.dtype)(row, value), generate


@intrinsic
def broadcast(_: Any, row: Any, index: Any) -> Any:
    """A vector full of row[index]. Plain indexing would check the index's sign each time."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _splat(builder, builder.load(builder.gep(array_start(context, builder, row, values[0]), [values[1]])))

    return (Vector(row.dtype)(row, types.intp), generate) if _is_row(row) else None


@intrinsic
def poke(_: Any, row: Any, index: Any, value: Any) -> Any:
    """Store a whole vector in a scratch row."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values)[0], align=1)

    return (types.void(row, types.intp, Vector(row.dtype)), generate) if _is_row(row) else None


@intrinsic
def prefetch(_: Any, row: Any, index: Any) -> Any:
    """Start fetching row[index] into the second-level cache. The index may lie beyond the row."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = builder.bitcast(_address(context, builder, signature, values)[0], VOID_POINTER)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, _INDEX, _INDEX, _INDEX])
        function = declare_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, _INDEX(0), _INDEX(2), _INDEX(1)])

    return (types.void(row, types.intp), generate) if _is_row(row) else None


@intrinsic
def load(_: Any, row: Any, index: Any, stop: Any) -> Any:
    """The vector at row[index], with zeros from `stop` on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, vector = _address(context, builder, signature, values)
        result = stack_slot(builder, vector)

        def masked(mask: Any) -> None:
            arguments = [pointer, _INDEX(1), mask, ir.Constant(vector, None)]
            builder.store(_call(builder, "masked.load", vector, vector, arguments, ".p0"), result)

        _whole_or_masked(builder, values, lambda: builder.store(builder.load(pointer, align=1), result), masked)
        return builder.load(result)

    return (Vector(row.dtype)(row, types.intp, types.intp), generate) if _is_row(row) else None


@intrinsic
def store(_: Any, row: Any, index: Any, stop: Any, value: Any) -> Any:
    """Write the vector at row[index], up to `stop`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer, vector = _address(context, builder, signature, values)

        def masked(mask: Any) -> None:
            _call(builder, "masked.store", vector, ir.VoidType(), [values[3], pointer, _INDEX(1), mask], ".p0")

        _whole_or_masked(builder, values, lambda: builder.store(values[3], pointer, align=1), masked)

    return (types.void(row, types.intp, types.intp, Vector(row.dtype)), generate) if _is_row(row) else None
