"""How CPU kernels are compiled, and when they may stand in for the torch definition."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import torch
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])

# Full fast-math would let the compiler assume that NaN never occurs, and NaN marks a failed step.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz"}


def kernel(function: Function) -> Function:
    """Compile on first use, keep the result on disk, and release the GIL while running."""
    compile_ = numba.njit(cache=True, nogil=True, fastmath=_FAST_MATH, error_model="numpy")
    return cast(Function, compile_(function))


def static_size(size: int) -> tuple[int, ...]:
    """A tuple whose `len` is a compile-time constant in a kernel, so loops over it unroll."""
    return (0,) * size


def kernels_apply(*tensors: Tensor) -> bool:
    """Whether the tensors are float64, on the CPU, and need no gradient."""
    recording = torch.is_grad_enabled()
    return all(
        tensor.is_cpu and tensor.dtype == torch.float64 and not (recording and tensor.requires_grad)
        for tensor in tensors
    )
