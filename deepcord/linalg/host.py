"""Tensors as the arrays that kernels take."""

import numpy as np
from numpy.typing import NDArray
from torch import Tensor


def host_array(values: Tensor) -> NDArray[np.float64]:
    """Contiguous, in float64 and without gradient. It shares the tensor's memory if it can."""
    array = values.numpy(force=values.requires_grad or not values.is_cpu)
    return np.ascontiguousarray(array, dtype=np.float64)
