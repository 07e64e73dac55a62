"""Log how fast training goes."""

import time
from typing import Any

from lightning import Callback, LightningModule, Trainer

from deepcord.training import Episode


class Throughput(Callback):
    """Logs `train/graphs_per_second` over all ranks, counting the time that drawing them takes."""

    def __init__(self) -> None:
        self._since = time.perf_counter()

    def on_train_epoch_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._since = time.perf_counter()

    def on_train_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, episode: Episode, index: int
    ) -> None:
        now = time.perf_counter()
        graphs = len(episode.problems) * trainer.world_size
        module.log("train/graphs_per_second", graphs / (now - self._since), batch_size=1)
        self._since = now
