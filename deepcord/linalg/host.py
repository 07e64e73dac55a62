"""Between tensors on any device and the arrays that kernels take."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor


def host_array(values: Tensor) -> NDArray[np.float64]:
    """Contiguous, in float64 and without gradient. It shares the tensor's memory if it can."""
    array = values.numpy(force=values.requires_grad or not values.is_cpu)
    return np.ascontiguousarray(array, dtype=np.float64)


def device_tensor(array: NDArray[Any], device: torch.device) -> Tensor:
    """On the CPU it shares the array's memory. Elsewhere the host does not wait for the device."""
    return torch.from_numpy(array).to(device, non_blocking=True)
