"""Have the processor take numbers under 1e-38 as zero.

On a flat channel, every filter decays into that range, where an x86 processor is many times slower.
Others are not, and are left as they are: so small a number is lost in any sum with a signal.
"""

import platform
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_WORD = ir.IntType(32)
_AS_ZERO = 0x8040  # in the register MXCSR: for results, and for operands


def _move(builder: Any, instruction: str, place: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{instruction}")
    builder.call(function, [builder.bitcast(place, cgutils.voidptr_t)])


def _flush(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    if not _IS_X86:
        return _WORD(0)
    place = cgutils.alloca_once(builder, _WORD)
    _move(builder, "stmxcsr", place)
    usual = builder.load(place)
    _restore(context, builder, signature, [builder.or_(usual, _WORD(_AS_ZERO))])
    return usual


def _restore(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    if _IS_X86:
        _move(builder, "ldmxcsr", cgutils.alloca_once_value(builder, values[0]))
    return context.get_dummy_value()


flush_denormals: Callable[[], int] = intrinsic(lambda _: (types.uint32(), _flush))
"""For this thread. It returns the setting that `restore_denormals` takes."""

restore_denormals: Callable[[int], None] = intrinsic(
    lambda _, usual: (types.void(types.uint32), _restore)
)
