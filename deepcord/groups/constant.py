"""Constant tensors that follow their operands to any device and precision."""

import torch
from torch import Tensor


class Constant:
    """A fixed tensor, copied at most once to each device and dtype."""

    def __init__(self, value: object) -> None:
        self.value = torch.as_tensor(value, dtype=torch.float64, device="cpu")
        self._copies: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def like(self, other: Tensor) -> Tensor:
        """The value on the device of `other` and in its dtype. Do not modify it."""
        key = (other.device, other.dtype)
        if key not in self._copies:
            # A copy first made during validation must still be usable in training.
            with torch.inference_mode(False):
                self._copies[key] = self.value.to(*key, copy=True)
        return self._copies[key]


def moved(tensor: Tensor, device: torch.device | str) -> Tensor:
    """On `device`. The host must wait for a download, and need not for an upload."""
    return tensor.to(device, non_blocking=tensor.is_cpu)


def identity_like(matrices: Tensor) -> Tensor:
    """One identity matrix with the size, dtype and device of `matrices` [..., n, n]."""
    return torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
