"""Keep the best policy so far in the portable format."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.trainer.states import TrainerFn

from deepcord.policy import Policy
from deepcord.policy.storage import save_policy


class ExportPolicy(Callback):
    """Writes the policy to all `paths` whenever `monitor` is the lowest of the run.

    `card` is stored with it, together with the validation figures of that moment.
    """

    def __init__(
        self, paths: Sequence[str | None], monitor: str, card: Mapping[str, Any] | None = None
    ) -> None:
        self._paths = [path for path in paths if path is not None]
        self._monitor = monitor
        self._card = dict(card or {})
        self._best = math.inf

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.state.fn != TrainerFn.FITTING or trainer.sanity_checking:
            return
        metrics = {name: float(value) for name, value in trainer.callback_metrics.items()}
        if not metrics[self._monitor] < self._best:
            return
        self._best = metrics[self._monitor]
        if trainer.is_global_zero and isinstance(module.policy, Policy):
            figures = {name: value for name, value in metrics.items() if name.startswith("val/")}
            card = {**self._card, "steps": trainer.global_step, "validation": figures}
            for path in self._paths:
                save_policy(module.policy, path, card)
