"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numba.extending

from bitstation.kernels.dispatch import Kernel
from bitstation.kernels.lean import LeanPipeline, lean_compiler

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {
    # Reordering and fusing arithmetic lets loops vectorise; NaN and infinity keep their meaning.
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_HELPER_OPTIONS = {**_OPTIONS, "forceinline": True, "no_cpython_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile for this CPU on first use, and cache the result on disk."""
    recipe = (_HELPER_OPTIONS, lean_compiler)
    return cast(Function, Kernel(function, {**_OPTIONS, "nogil": True}, recipe))


def helper(function: Function) -> Function:
    """A small function that is only called from kernels, and is inlined into them."""
    return cast(Function, numba.njit(**_HELPER_OPTIONS, pipeline_class=LeanPipeline)(function))


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """An operation written in LLVM: `definition` takes types and returns (signature, generator)."""
    return cast(Callable[..., Any], numba.extending.intrinsic(definition))
