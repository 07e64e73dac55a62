"""Keep the best policy so far in the portable format, with its model card."""

import math
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import WandbLogger
from lightning.pytorch.trainer.states import TrainerFn

from deepcord.policy import Policy
from deepcord.policy.storage import save_policy

# A policy file is passed around, and these say only where things lay on one machine.
_LOCAL_KEYS = ("root", "folder")
_LOCAL_OVERRIDES = ("paths.", "data_dir=", "data.folder=", "resume=")


class ExportPolicy(Callback):
    """Writes the policy to all `paths` whenever `monitor` is the lowest of the run.

    `card` is stored with it, together with the command, the sources' actual shares, and the
    validation figures before training and at that moment. An online W&B run gets the file as an
    artifact when training ends.
    """

    def __init__(
        self, paths: Sequence[str | None], monitor: str, card: Mapping[str, Any] | None = None
    ) -> None:
        self._paths = [path for path in paths if path is not None]
        self._monitor = monitor
        self._card = _portable(card or {})
        self._best = math.inf

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        if HydraConfig.initialized():
            overrides = HydraConfig.get().overrides.task
            kept = [each for each in overrides if not each.startswith(_LOCAL_OVERRIDES)]
            self._card["command"] = shlex.join(["deepcord-train", *kept])
        if mixture := getattr(cast(Any, trainer).datamodule, "mixture", None):
            self._card["sources"] = mixture.shares

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        metrics = {name: float(value) for name, value in trainer.callback_metrics.items()}
        figures = {name: value for name, value in metrics.items() if name.startswith("val/")}
        if trainer.state.fn != TrainerFn.FITTING or trainer.sanity_checking:
            self._card["validation_before"] = figures
        elif metrics[self._monitor] < self._best:
            self._best = metrics[self._monitor]
            if trainer.is_global_zero and isinstance(module.policy, Policy):
                card = {**self._card, "steps": trainer.global_step, "validation": figures}
                for path in self._paths:
                    save_policy(module.policy, path, card)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        if not (trainer.is_global_zero and self._paths and Path(self._paths[0]).is_file()):
            return
        for logger in trainer.loggers:
            if isinstance(logger, WandbLogger):
                run = logger.experiment
                if not (run.offline or run.disabled):
                    run.log_artifact(self._paths[0], name=f"policy-{run.id}", type="model")


def _portable(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key: _portable(value) if isinstance(value, Mapping) else value
        for key, value in settings.items()
        if key not in _LOCAL_KEYS
    }
