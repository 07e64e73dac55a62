"""The LightningModule that trains a noise network through `differentiable_solve`."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer
from torch_geometric.data import Batch, Data

from deepcord.differentiable import differentiable_solve
from deepcord.graph import FactorGraph
from deepcord.graph.alignment import position_error
from deepcord.noise.network import NoiseNetwork
from deepcord.training.ledger import SCORE, Validation
from deepcord.training.recipe import Headings, Recipe
from deepcord.training.validation import Standing, mean_gap

_LEDGER_KEY = "deepcord_ledger"


@dataclass(frozen=True, eq=False)
class Example:
    """A graph as plain estimation leaves it, what the network sees of it, and its error then."""

    noise: str
    graph: FactorGraph
    seen: Data
    error: float


class NoiseModel(Recipe):
    """Minimises the logarithm of the trajectory error. Its rival is plain estimation."""

    def __init__(
        self, network: NoiseNetwork, optimizer: Callable[[Iterable[Tensor]], Optimizer]
    ) -> None:
        super().__init__()
        self.network, self._optimizer = network, optimizer
        self._errors: dict[str, list[tuple[float, float]]] = defaultdict(list)

    @property
    def headings(self) -> Headings:
        return Headings(
            "Trajectory error on validation, in metres", "noise", "estimated", "network"
        )

    def kept(self) -> NoiseNetwork:
        network = deepcopy(self.network).cpu()
        network.load_state_dict(self.ledger.best_weights or network.state_dict())
        return network

    def forward(self, examples: list[Example]) -> Tensor:
        """[k] the trajectory errors under the network's weights."""
        graphs: list[Any] = [each.graph for each in examples]
        seen = Batch.from_data_list([each.seen for each in examples]).to(self.device)
        scales = (-self.network(seen)).cpu().double().exp().split([x.edge_count for x in graphs])
        information = [x.factors.scaled(y).information for x, y in zip(graphs, scales, strict=True)]
        pairs = zip(graphs, differentiable_solve(graphs, information=information), strict=True)
        return torch.stack([position_error(x.group, y, x.ground_truth[: len(y)]) for x, y in pairs])

    def training_step(self, examples: list[Example], index: int) -> Tensor:
        loss = (self(examples) / torch.tensor([each.error for each in examples])).log().mean()
        self.log("train/loss", loss, prog_bar=True, batch_size=len(examples))
        self.steps = self.global_step + 1
        return loss

    def validation_step(self, examples: list[Example], index: int) -> None:
        with torch.inference_mode(False), torch.no_grad():
            errors = self(examples).tolist()
        for example, error in zip(examples, errors, strict=True):
            self._errors[example.noise].append((example.error, error))

    def on_validation_epoch_end(self) -> None:
        errors, self._errors = self._errors, defaultdict(list)
        means = {noise: np.exp(np.log(each).mean(0)).tolist() for noise, each in errors.items()}
        plain, learned = (
            {noise: Standing(means[noise][side], 0, len(errors[noise])) for noise in errors}
            for side in range(2)
        )
        # An untrained network changes no weight.
        self.ledger.fixed = self.ledger.untrained = plain
        score = mean_gap(learned) / mean_gap(plain)
        metrics = {"val/loss": math.log(score), "val/gap": mean_gap(learned), SCORE: score}
        metrics |= {
            f"val/over_estimated_{x}": after / before for x, (before, after) in means.items()
        }
        self.ledger.enter(Validation(self.steps, learned, metrics, math.isnan(score)), self.network)
        self.log_dict(metrics, sync_dist=True)

    def configure_optimizers(self) -> Optimizer:
        return self._optimizer(self.parameters())

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[_LEDGER_KEY] = self.ledger.state_dict()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.steps = checkpoint["global_step"]
        self.ledger.inherit(checkpoint[_LEDGER_KEY])
