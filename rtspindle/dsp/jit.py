"""How functions are compiled. Kernels allocate nothing and never use fast math."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_KERNEL_FOLDERS = ("dsp", "detectors", "engine")


def kernel(function: Function) -> Function:
    """Make a function callable from compiled code."""
    register_jitable(forceinline=False, **_OPTIONS)(function)
    return function


def inline(function: Function) -> Function:
    """As `kernel`, for the small functions that run for every sample."""
    register_jitable(forceinline=True, **_OPTIONS)(function)
    return function


def entry_point(function: Function, *argument_types: Any) -> Function:
    """Compile a function, or load it from the cache, so that Python can call it.

    The result does not check its arguments: the caller must pass exactly these types.
    """
    dispatcher = numba.njit(**_OPTIONS)(function)
    dispatcher._cache = _PackageCache(function)
    # Numba optimises a function again inside each of its callers. The kernels are vectorised by
    # hand, so the higher levels would only unroll them over and over, for twice the wait.
    usual = numba.config.OPT, numba.config.LOOP_VECTORIZE
    numba.config.OPT, numba.config.LOOP_VECTORIZE = 1, False
    try:
        compiled: Function = dispatcher.compile(argument_types)
    finally:
        numba.config.OPT, numba.config.LOOP_VECTORIZE = usual
    _LOADED.append(dispatcher)  # the machine code lives only as long as its dispatcher
    return compiled


_LOADED: list[Any] = []


class _PackageCache(FunctionCache):  # type: ignore[misc]
    """Numba watches only the entry point's own file. This watches every file with a kernel."""

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        package, digest = Path(__file__).parents[1], hashlib.sha256()
        for folder in _KERNEL_FOLDERS:
            for path in sorted((package / folder).glob("*.py")):
                digest.update(path.read_bytes())
        return codegen.magic_tuple(), digest.hexdigest()
