"""A learning rate that falls along a cosine, and never climbs when a run is made longer."""

import math
from typing import Any

from torch.optim import Optimizer

from deepcord.errors import InputError


class Annealing:
    """Takes the optimiser's rates from their configured values down to `final_rate` times those.

    Attributes:
        progress: how far along the cosine it is, from 0 to 1. The rest of the way is spread over
            the steps that are left, however many those have become.
    """

    def __init__(self, optimizer: Optimizer, final_rate: float) -> None:
        if not isinstance(final_rate, int | float) or not 0 <= final_rate < math.inf:
            raise InputError(f"model.final_rate must be a number from 0, not {final_rate!r}.")
        self.final_rate, self.progress = final_rate, 0.0
        self._optimizer = optimizer
        self._rates = [group["lr"] for group in optimizer.param_groups]

    @property
    def is_constant(self) -> bool:
        return self.final_rate == 1

    def prepare_step(self, steps_left: float) -> float:
        """Set and return the rate of the next step, which is one of `steps_left`."""
        height = (1 + math.cos(math.pi * self.progress)) / 2
        share = self.final_rate + (1 - self.final_rate) * height
        for group, rate in zip(self._optimizer.param_groups, self._rates, strict=True):
            group["lr"] = share * rate
        self.progress += (1 - self.progress) / max(steps_left, 1)
        return share * self._rates[0]


def progress_of_torch_cosine(schedulers: list[dict[str, Any]]) -> float:
    """The `progress` in a checkpoint of version 1, which holds torch's own scheduler, if any."""
    return min(schedulers[0]["last_epoch"] / schedulers[0]["T_max"], 1.0) if schedulers else 0.0
