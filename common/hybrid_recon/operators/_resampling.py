"""Reads eight places of an array at once, for the kernels that interpolate along a line.

A processor's own gather instruction is several times slower than loading the stretch that holds all eight and permuting
it. Eight lanes are what AVX2 permutes in one instruction; sixteen cost it four, and two blends.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hybrid_recon.operators._lanes import (
    _INT,
    _address,
    _at_least,
    _at_most,
    _call,
    _counting,
    _hat,
    _Lanes,
    _permute,
    _splat,
)

EIGHT = 8
SPARE = 2 * EIGHT  # `take` may load, but does not use, so many values after the lowest place
_LANES = _Lanes(EIGHT)
_FLOATS, _INTS = _LANES.llvm, ir.VectorType(_INT, EIGHT)


@intrinsic
def ramp(typing: Any, start: Any, stride: Any) -> Any:
    """Lane j is start + j · stride."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _counting(builder, values[0], values[1], EIGHT)

    return _LANES(types.float32, types.float32), generate


@intrinsic
def fractions(typing: Any, start: Any, stride: Any) -> Any:
    """Lane j is the fraction of start + j · stride, where both have 32 bits after the point."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, step = (_splat(builder, builder.trunc(value, _INT), EIGHT) for value in values)
        bits = builder.add(first, builder.mul(step, ir.Constant(_INTS, [*range(EIGHT)])))
        leading = builder.sitofp(builder.lshr(bits, ir.Constant(_INTS, [8] * EIGHT)), _FLOATS)
        return builder.fmul(leading, ir.Constant(_FLOATS, [2.0**-24] * EIGHT))

    return _LANES(types.int64, types.int64), generate


@intrinsic
def clip(typing: Any, lanes: Any, low: Any, high: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        least, most = (_splat(builder, value, EIGHT) for value in values[1:])
        return _at_most(builder, _at_least(builder, values[0], least), most)

    return _LANES(_LANES, types.float32, types.float32), generate


@intrinsic
def whole(typing: Any, lanes: Any) -> Any:
    """The whole part of values that are not negative."""
    return _LANES(_LANES), lambda context, builder, signature, values: _call(builder, "llvm.trunc.v8f32", values[0])


@intrinsic
def hat(typing: Any, distance: Any) -> Any:
    """The weight of linear interpolation, max(1 − |distance|, 0)."""
    return _LANES(_LANES), lambda context, builder, signature, values: _hat(builder, values[0])


@intrinsic
def accumulate(typing: Any, total: Any, term: Any) -> Any:
    """total + term, which LLVM may not regroup. It would chain the term's own products onto the total, one by one."""
    # Numba's `fastmath` leaves alone an instruction that has a flag of its own.
    return total(total, term), lambda context, builder, signature, values: builder.fadd(*values, flags=("nsz",))


@intrinsic
def divide(typing: Any, a: Any, b: Any) -> Any:
    return a(a, b), lambda context, builder, signature, values: builder.fdiv(*values)


def _taker(lowest_lane: int) -> Any:
    @intrinsic
    def take(typing: Any, array: Any, offset: Any, places: Any, span: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            indices = builder.fptosi(values[2], _INTS)
            lowest = builder.extract_element(indices, _INT(lowest_lane))
            relative = builder.sub(indices, _splat(builder, lowest, EIGHT))

            def address(index: Any) -> Any:
                at = builder.add(values[1], builder.sext(index, values[1].type))
                return _address(context, builder, array, values[0], at, _LANES)

            def from_window(number: int) -> Any:
                window = builder.load(address(builder.add(lowest, _INT(number * EIGHT))), align=4)
                return _permute(builder, window, relative)

            def fits(windows: int) -> Any:
                return builder.fcmp_ordered("<", values[3], ir.FloatType()(windows * EIGHT - 1.0078125))

            result = cgutils.alloca_once(builder, _FLOATS)
            with builder.if_else(fits(1)) as (narrow, wider):
                with narrow:
                    builder.store(from_window(0), result)
                with wider, builder.if_else(fits(2)) as (two_windows, one_by_one):
                    with two_windows:
                        in_first = builder.icmp_signed("<", relative, _splat(builder, _INT(EIGHT), EIGHT))
                        builder.store(builder.select(in_first, from_window(0), from_window(1)), result)
                    with one_by_one:
                        picked = ir.Constant(_FLOATS, None)
                        for lane in map(_INT, range(EIGHT)):
                            pointer = address(builder.extract_element(indices, lane))
                            value = builder.load(builder.bitcast(pointer, ir.FloatType().as_pointer()))
                            picked = builder.insert_element(picked, value, lane)
                        builder.store(picked, result)
            return builder.load(result)

        return _LANES(array, types.int64, _LANES, types.float32), generate

    return take


# (array, offset, places, span) -> the flat array at offset + the whole part of each place. Places are not negative,
# rise or fall from lane to lane, and lie within `span` of each other. Nothing checks that.
take, take_falling = _taker(0), _taker(EIGHT - 1)
