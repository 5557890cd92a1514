"""`Lanes`: one float64 for each of eight channels, as a single value in compiled code.

Arithmetic on it is an LLVM vector instruction, so a kernel reads like scalar code and never relies
on the auto-vectoriser. Every operation is an exactly rounded IEEE one, lane by lane. The result is
therefore the same in any lane, at any vector width, on any processor.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

from rtspindle.dsp.jit import inline

WIDTH = 8

# Outside compiled code, and to a type checker, lanes are a NumPy array.
Lanes: TypeAlias = NDArray[np.float64]
Operand: TypeAlias = Lanes | float
Instruction: TypeAlias = Callable[..., Any]

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_MANTISSA_BITS = 52
_SQRT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))
_LN_2 = 0.6931471805599453


class _LanesType(types.Type):  # type: ignore[misc]
    bitwidth = 64 * WIDTH


LANES = _LanesType("Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _DOUBLES))


def _vector(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """An operand as a vector: a number goes into every lane."""
    if kind == LANES:
        return value
    number, vector = context.cast(builder, value, kind, types.float64), _DOUBLES(ir.Undefined)
    for lane in range(WIDTH):
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector


def _lowering(instruction: Instruction) -> Instruction:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = zip(signature.args, values, strict=True)
        return instruction(builder, *(_vector(context, builder, *each) for each in operands))

    return lower


def _overload(symbol: Instruction, instruction: Instruction) -> None:
    def result(left: Any, right: Any) -> Any:
        return LANES if LANES in (left, right) else None

    type_callable(symbol)(lambda _: result)
    for operands in ((LANES, LANES), (LANES, types.Number), (types.Number, LANES)):
        lower_builtin(symbol, *operands)(_lowering(instruction))


for _symbol, _name in [
    (operator.add, "fadd"),
    (operator.iadd, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
]:
    _overload(_symbol, getattr(ir.IRBuilder, _name))

type_callable(operator.getitem)(lambda _: lambda x, lane: types.float64 if x == LANES else None)
lower_builtin(operator.getitem, LANES, types.Integer)(
    lambda _, builder, __, values: builder.extract_element(*values)
)


def _unary(instruction: Instruction) -> Callable[[Operand], Lanes]:
    function: Callable[[Operand], Lanes] = intrinsic(
        lambda _, x: (LANES(x), _lowering(instruction))
    )
    return function


def _square_root(builder: Any, x: Any) -> Any:
    kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
    name = f"llvm.sqrt.v{WIDTH}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [x])


def _octave_bits(builder: Any, x: Any) -> Any:
    shifted = builder.sub(builder.bitcast(x, _INTEGERS), _INTEGERS([_SQRT_HALF_BITS] * WIDTH))
    return builder.ashr(shifted, _INTEGERS([_MANTISSA_BITS] * WIDTH))


def _within_octave(builder: Any, x: Any) -> Any:
    exponent = builder.shl(_octave_bits(builder, x), _INTEGERS([_MANTISSA_BITS] * WIDTH))
    return builder.bitcast(builder.sub(builder.bitcast(x, _INTEGERS), exponent), _DOUBLES)


def _choice(comparison: str) -> Callable[[Operand, Operand], Lanes]:
    def choose(builder: Any, a: Any, b: Any) -> Any:
        return builder.select(builder.fcmp_ordered(comparison, a, b), a, b)

    function: Callable[[Operand, Operand], Lanes] = intrinsic(
        lambda _, a, b: (LANES(a, b), _lowering(choose))
    )
    return function


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Of eight doubles in the first argument, from the index in the second."""
    array = context.make_array(signature.args[0])(context, builder, values[0])
    start = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(array.data, [start]), _DOUBLES.as_pointer())


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature, values), align=8)


def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _address(context, builder, signature, values), align=8)
    return context.get_dummy_value()


def _gather(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    source, places = (
        context.make_array(signature.args[n])(context, builder, values[n]) for n in (0, 1)
    )
    vector = _DOUBLES(ir.Undefined)
    for lane in range(WIDTH):
        place = builder.load(
            builder.gep(places.data, [builder.add(values[2], values[2].type(lane))])
        )
        value = builder.load(builder.gep(source.data, [place]))
        number = context.cast(builder, value, signature.args[0].dtype, types.float64)
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector


def _all_below(builder: Any, a: Any, b: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(WIDTH))
    return builder.icmp_unsigned("==", bits, bits.type(-1))


def _equal(builder: Any, a: Any, b: Any) -> Any:
    return builder.uitofp(builder.fcmp_ordered("==", a, b), _DOUBLES)


spread = _unary(lambda _, x: x)
"""A number in every lane."""

load: Callable[[NDArray[np.float64], int], Lanes] = intrinsic(
    lambda _, array, start: (LANES(array, types.intp), _load)
)
"""Eight values of an array that is also used one value at a time."""

store: Callable[[NDArray[np.float64], int, Lanes], None] = intrinsic(
    lambda _, array, start, x: (types.void(array, types.intp, x), _store)
)

gather: Callable[[NDArray[Any], list[int], int], Lanes] = intrinsic(
    lambda _, array, places, start: (LANES(array, places, types.intp), _gather)
)
"""`array[places[start : start + WIDTH]]`, from a contiguous array."""

all_below: Callable[[Operand, Operand], bool] = intrinsic(
    lambda _, a, b: (types.boolean(a, b), _lowering(_all_below))
)
"""False for NaN too. It lets a kernel pass over eight ordinary channels at once."""

equal: Callable[[Operand, Operand], Lanes] = intrinsic(
    lambda _, a, b: (LANES(a, b), _lowering(_equal))
)
"""1 or 0 in each lane."""

maximum, minimum = _choice(">"), _choice("<")
sqrt = _unary(_square_root)
_octave = _unary(lambda builder, x: builder.sitofp(_octave_bits(builder, x), _DOUBLES))
_fraction = _unary(_within_octave)


@inline
def magnitude(x: Lanes) -> Lanes:
    return maximum(0.0 - x, x)


@inline
def log(x: Lanes) -> Lanes:
    """The natural logarithm of positive values, within 1e-7. A library's differs by processor."""
    fraction = _fraction(x)  # x = fraction * 2**octave, with the fraction between √½ and √2
    s = (fraction - 1.0) / (fraction + 1.0)
    s2 = s * s
    return _LN_2 * _octave(x) + s * (2.0 + s2 * (2 / 3 + s2 * (2 / 5 + s2 * (2 / 7))))
