"""Short float32 vectors for Numba, whose own vectoriser cannot keep a run of slices in a register.

A vector's width is the length of a tuple, which makes it part of a kernel's type. LLVM splits a vector into whatever
registers the processor has. Nothing here checks bounds.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, overload, register_model

WINDOW = 16  # the widest vector that `pick` and `spread` take
_FEATURES = (get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES).split(",")
REGISTER = WINDOW if "+avx512f" in _FEATURES else WINDOW // 2  # the widest that one instruction permutes
_FAST = ("fast",)
_INT = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        self.llvm = ir.VectorType(ir.FloatType(), width)
        super().__init__(f"Lanes({width})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, lanes.llvm)


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, lanes: _Lanes) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), lanes.llvm.as_pointer())


@intrinsic
def zeros(typing: Any, width: Any) -> Any:
    lanes = _Lanes(len(width))
    return lanes(width), lambda *_: ir.Constant(lanes.llvm, None)


@intrinsic
def load(typing: Any, array: Any, index: Any, width: Any) -> Any:
    lanes = _Lanes(len(width))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, values[0], values[1], lanes), align=4)

    return lanes(array, types.int64, width), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, values[0], values[1], lanes), align=4)

    return types.none(array, types.int64, lanes), generate


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Starts to bring that place into the cache. It may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer, reading, keep, data = ir.IntType(8).as_pointer(), _INT(0), _INT(3), _INT(1)
        function = ir.FunctionType(ir.VoidType(), [pointer, _INT, _INT, _INT])
        address = builder.bitcast(_address(context, builder, array, values[0], values[1], _Lanes(1)), pointer)
        builder.call(
            cgutils.get_or_insert_function(builder.module, function, "llvm.prefetch"), [address, reading, keep, data]
        )

    return types.none(array, types.int64), generate


def _splat(builder: Any, value: Any, width: int) -> Any:
    first = builder.insert_element(ir.Constant(ir.VectorType(value.type, width), None), value, _INT(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INT, width), None))


def _call(builder: Any, name: str, *values: Any) -> Any:
    """An LLVM function whose result has the type of its first argument."""
    signature = ir.FunctionType(values[0].type, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=_FAST), c, flags=_FAST)


def _at_least(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b, flags=_FAST), a, b)


def _at_most(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b, flags=_FAST), a, b)


def _permute(builder: Any, values: Any, indices: Any) -> Any:
    """values[indices], which wrap around among eight lanes, and must be in range among sixteen.

    LLVM turns this pattern into one instruction where there is one.
    """
    if values.type.count < WINDOW:
        if "+avx2" in _FEATURES:
            return _call(builder, "llvm.x86.avx2.permps", values, indices)
        indices = builder.and_(indices, _filled(indices, values.type.count - 1))
    elif "+avx2" in _FEATURES and REGISTER < WINDOW:
        return _permute_by_halves(builder, values, indices)
    result = values
    for lane in map(_INT, range(values.type.count)):
        picked = builder.extract_element(values, builder.extract_element(indices, lane))
        result = builder.insert_element(result, picked, lane)
    return result


def _permute_by_halves(builder: Any, values: Any, indices: Any) -> Any:
    """AVX2 permutes only eight lanes, and left to itself LLVM would move all sixteen one by one."""
    half = WINDOW // 2
    ints = ir.VectorType(_INT, half)

    def halves(vector: Any) -> list[Any]:
        return [builder.shuffle_vector(vector, vector, ir.Constant(ints, [*range(at, at + half)])) for at in (0, half)]

    picked = []
    for wanted in halves(indices):
        low, high = (_permute(builder, source, wanted) for source in halves(values))
        picked.append(builder.select(builder.icmp_signed("<", wanted, ir.Constant(ints, [half] * half)), low, high))
    return builder.shuffle_vector(*picked, ir.Constant(ir.VectorType(_INT, WINDOW), [*range(WINDOW)]))


def _filled(like: Any, value: float) -> Any:
    return ir.Constant(like.type, [value] * like.type.count)


def _numbered(width: int) -> Any:
    return ir.Constant(ir.VectorType(ir.FloatType(), width), [float(lane) for lane in range(width)])


def _counting(builder: Any, start: Any, stride: Any, width: int) -> Any:
    return _multiply_add(builder, _numbered(width), _splat(builder, stride, width), _splat(builder, start, width))


def _indices(builder: Any, positions: Any) -> Any:
    return builder.fptosi(positions, ir.VectorType(_INT, positions.type.count))


@intrinsic
def add_scaled(typing: Any, total: Any, factor: Any, lanes: Any) -> Any:
    """total + factor · lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _multiply_add(builder, _splat(builder, values[1], lanes.width), values[2], values[0])

    return lanes(lanes, types.float32, lanes), generate


@intrinsic
def multiply(typing: Any, a: Any, b: Any) -> Any:
    return a(a, b), lambda context, builder, signature, values: builder.fmul(*values)


def _define(symbol: Any, instruction: str) -> None:
    """Gives vectors that arithmetic operator. The left operand may also be a number, which stands for every lane."""

    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            first = values[0]
            if left != right:
                first = _splat(builder, context.cast(builder, first, left, types.float32), right.width)
            return getattr(builder, instruction)(first, values[1], flags=_FAST)

        return right(left, right), generate

    @overload(symbol)
    def _(left, right):  # type: ignore[no-untyped-def]
        if isinstance(right, _Lanes) and (left == right or isinstance(left, types.Float | types.Integer)):
            return lambda left, right: apply(left, right)
        return None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


def _hat(builder: Any, distance: Any) -> Any:
    """The weight of linear interpolation, max(1 − |distance|, 0)."""
    absolute = _call(builder, f"llvm.fabs.v{distance.type.count}f32", distance)
    return _at_least(builder, builder.fsub(_filled(distance, 1.0), absolute), _filled(distance, 0.0))


@intrinsic
def counting(typing: Any, start: Any, stride: Any, width: Any) -> Any:
    """Lane j is start + j · stride."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _counting(builder, values[0], values[1], len(width))

    return _Lanes(len(width))(types.float32, types.float32, width), generate


@intrinsic
def pick(typing: Any, window: Any, positions: Any) -> Any:
    """`window`, interpolated at each position, or at 0 if that is less. From its last lane on it is junk."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        position = _at_least(builder, values[1], _filled(values[1], 0.0))
        position = _at_most(builder, position, _filled(position, window.width - 1.01))
        index = _indices(builder, position)
        fraction = builder.fsub(position, builder.sitofp(index, window.llvm))
        below, above = (_permute(builder, values[0], at) for at in (index, builder.add(index, _filled(index, 1))))
        return _multiply_add(builder, fraction, builder.fsub(above, below), below)

    return window(window, positions), generate


@intrinsic
def shift(typing: Any, lanes: Any, amount: Any) -> Any:
    """lanes − amount."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fsub(values[0], _splat(builder, values[1], lanes.width))

    return lanes(lanes, types.float32), generate


@intrinsic
def spread(typing: Any, lanes: Any, positions: Any, nearest: Any, taps: Any) -> Any:
    """The adjoint of `pick`. Window lane i takes from `taps` lanes in a row, from the whole part of nearest[i] on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes, positions, nearest, taps = values
        width, noughts = lanes.type.count, _filled(lanes, 0.0)

        def term(total: Any, index: Any) -> Any:
            weight = _hat(builder, builder.fsub(_permute(builder, positions, index), _numbered(width)))
            return _multiply_add(builder, weight, _permute(builder, lanes, index), total)

        # Most windows need three taps, so those run without a loop.
        last = builder.sub(_INT(width), builder.select(builder.icmp_signed(">", taps, _INT(3)), taps, _INT(3)))
        limit = _splat(builder, builder.sitofp(last, ir.FloatType()), width)
        first, total = _indices(builder, _at_most(builder, _at_least(builder, nearest, noughts), limit)), noughts
        for tap in range(3):
            total = term(total, builder.add(first, _filled(first, tap)))
        result = cgutils.alloca_once_value(builder, total)
        with cgutils.for_range(builder, taps, _INT(3)) as loop:
            builder.store(term(builder.load(result), builder.add(first, _splat(builder, loop.index, width))), result)
        return builder.load(result)

    return lanes(lanes, positions, nearest, types.int32), generate
