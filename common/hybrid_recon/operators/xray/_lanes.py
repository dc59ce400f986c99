"""Short float32 vectors for Numba, whose own vectoriser cannot keep a run of slices in a register.

A vector's width is the length of a tuple, which makes it part of a kernel's type. LLVM splits a vector into whatever
registers the processor has. Nothing here checks bounds.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

WINDOW = 16  # the width of the vectors that `pick` and `spread` take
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


def _splat(builder: Any, value: Any, width: int = WINDOW) -> Any:
    first = builder.insert_element(ir.Constant(ir.VectorType(value.type, width), None), value, _INT(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INT, width), None))


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=_FAST), c, flags=_FAST)


def _at_least(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b, flags=_FAST), a, b)


def _at_most(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b, flags=_FAST), a, b)


def _permute(builder: Any, values: Any, indices: Any) -> Any:
    """values[indices], wrapped into range. LLVM turns this pattern into one instruction where there is one."""
    indices, result = builder.and_(indices, _splat(builder, _INT(WINDOW - 1))), values
    for lane in map(_INT, range(WINDOW)):
        picked = builder.extract_element(values, builder.extract_element(indices, lane))
        result = builder.insert_element(result, picked, lane)
    return result


_FLOATS, _INTS = ir.VectorType(ir.FloatType(), WINDOW), ir.VectorType(_INT, WINDOW)
_COUNTING = ir.Constant(_FLOATS, [float(lane) for lane in range(WINDOW)])
_NOUGHTS, _ONES = ir.Constant(_FLOATS, None), ir.Constant(_FLOATS, [1.0] * WINDOW)


@intrinsic
def add_scaled(typing: Any, total: Any, factor: Any, lanes: Any) -> Any:
    """total + factor · lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _multiply_add(builder, _splat(builder, values[1], lanes.width), values[2], values[0])

    return lanes(lanes, types.float32, lanes), generate


@intrinsic
def multiply(typing: Any, a: Any, b: Any) -> Any:
    return a(a, b), lambda context, builder, signature, values: builder.fmul(*values)


def _interpolate(builder: Any, window: Any, position: Any) -> Any:
    position = _at_most(builder, _at_least(builder, position, _NOUGHTS), ir.Constant(_FLOATS, [15.0] * WINDOW))
    index = builder.fptosi(position, _INTS)
    fraction = builder.fsub(position, builder.sitofp(index, _FLOATS))
    below = _permute(builder, window, index)
    above = _permute(builder, window, builder.add(index, _splat(builder, _INT(1))))
    return _multiply_add(builder, fraction, builder.fsub(above, below), below)


def _hat(builder: Any, distance: Any) -> Any:
    """The weight of linear interpolation, max(1 − |distance|, 0)."""
    absolute = cgutils.get_or_insert_function(builder.module, ir.FunctionType(_FLOATS, [_FLOATS]), "llvm.fabs.v16f32")
    return _at_least(builder, builder.fsub(_ONES, builder.call(absolute, [distance])), _NOUGHTS)


@intrinsic
def pick(typing: Any, window: Any, start: Any, stride: Any) -> Any:
    """Lane j is `window`, interpolated at start + j · stride, or at 0 if that is less. Beyond lane 15 it is junk."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        position = _multiply_add(builder, _COUNTING, _splat(builder, values[2]), _splat(builder, values[1]))
        return _interpolate(builder, values[0], position)

    return window(window, types.float32, types.float32), generate


@intrinsic
def pick_at(typing: Any, window: Any, positions: Any, base: Any) -> Any:
    """The same at any positions, of which `base` is the window's first."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _interpolate(builder, values[0], builder.fsub(values[1], _splat(builder, values[2])))

    return window(window, positions, types.float32), generate


@intrinsic
def first_near(typing: Any, start: Any, stride: Any, taps: Any) -> Any:
    """Lane i is start + i · stride, kept so that `taps` lanes from it on exist."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lane = _multiply_add(builder, _COUNTING, _splat(builder, values[1]), _splat(builder, values[0]))
        last = builder.sitofp(builder.sub(_INT(WINDOW), values[2]), ir.FloatType())
        return _at_most(builder, _at_least(builder, lane, _NOUGHTS), _splat(builder, last))

    return _Lanes(WINDOW)(types.float32, types.float32, types.int32), generate


@intrinsic
def spread_at(typing: Any, lanes: Any, positions: Any, base: Any, nearest: Any, tap: Any) -> Any:
    """One term of the adjoint of `pick_at`: what lane `nearest` + `tap` gives each lane of the window."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        index = builder.add(builder.fptosi(values[3], _INTS), _splat(builder, values[4]))
        here = builder.fadd(_COUNTING, _splat(builder, values[2]))
        weight = _hat(builder, builder.fsub(_permute(builder, values[1], index), here))
        return builder.fmul(weight, _permute(builder, values[0], index), flags=_FAST)

    return lanes(lanes, positions, types.float32, nearest, types.int32), generate


@intrinsic
def spread(typing: Any, lanes: Any, start: Any, stride: Any, tap: Any) -> Any:
    """One term of the adjoint of `pick`: what the `tap`-th of the `lanes` that are near it gives each window lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, step = _splat(builder, values[1]), _splat(builder, values[2])
        offset = builder.fsub(_COUNTING, first)
        per_step = _splat(builder, builder.fdiv(ir.FloatType()(1), values[2], flags=_FAST))
        nearest = _at_least(builder, _multiply_add(builder, builder.fsub(offset, _ONES), per_step, _ONES), _NOUGHTS)
        nearest = _at_most(builder, nearest, ir.Constant(_FLOATS, [float(WINDOW)] * WINDOW))
        index = builder.add(builder.fptosi(nearest, _INTS), _splat(builder, values[3]))
        distance = _multiply_add(builder, builder.sitofp(index, _FLOATS), step, builder.fneg(offset))
        weight = _hat(builder, distance)
        exists = builder.icmp_signed("<", index, _splat(builder, _INT(WINDOW)))
        return builder.select(exists, builder.fmul(weight, _permute(builder, values[0], index)), _NOUGHTS)

    return lanes(lanes, types.float32, types.float32, types.int32), generate
