"""Generated graphs whose noise differs within a class, each solved with plain estimation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset

from deepcord.api import solve
from deepcord.errors import check_choice, require_count
from deepcord.graph import FactorGraph
from deepcord.noise.likelihood import Likelihood
from deepcord.noise.network import observed
from deepcord.solvers.robust import Standing
from deepcord.synthetic import TOPOLOGIES, generate
from deepcord.synthetic.missions import mission
from deepcord.synthetic.uneven import UNEVEN_NOISES, with_uneven_noise
from deepcord.training.noise_model import Example

_LOOP_DENSITY, _ANISOTROPY, _ROBOTS = (1, 3), 2, (1, 4)


class NoisyGraphs(LightningDataModule):
    """Every graph is a function of the seed and its number, and no epoch repeats one.

    Args:
        noises: those of `UNEVEN_NOISES` that the graphs take in turn.
        poses: the least and the greatest number.
        batch_size: graphs in a batch, on each rank.
    """

    def __init__(
        self,
        noises: Sequence[str],
        groups: Sequence[str],
        poses: Sequence[int],
        batch_size: int,
        batches_per_epoch: int,
        validation_batches: int,
        seed: int = 0,
        validation_seed: int = 0,
    ) -> None:
        super().__init__()
        require_count("data.batch_size", batch_size, 1)
        require_count("data.batches_per_epoch", batches_per_epoch, 1)
        require_count("data.validation_batches", validation_batches, 1)
        for noise in noises:
            check_choice("data.noises", noise, UNEVEN_NOISES)
        numbers = range(batch_size * batches_per_epoch)
        self._batch_size, self._training = (
            batch_size,
            _Examples(noises, groups, poses, (seed, 0), numbers),
        )
        numbers = range(batch_size * validation_batches)
        self._held_out = replace(self._training, seed=(validation_seed, 1), numbers=numbers)

    def train_dataloader(self) -> DataLoader[Example]:
        count, turn = len(self._training), 0
        if self.trainer:
            turn = self.trainer.current_epoch * self.trainer.world_size + self.trainer.global_rank
        examples = replace(self._training, numbers=range(turn * count, (turn + 1) * count))
        return DataLoader(examples, self._batch_size, collate_fn=list)

    def val_dataloader(self) -> DataLoader[Example]:
        return DataLoader(self._validation, self._batch_size, collate_fn=list)  # type: ignore[arg-type]

    def transfer_batch_to_device(self, batch: Any, *_: Any) -> Any:
        """The graphs stay on the host, where they are solved."""
        return batch

    @cached_property
    def _validation(self) -> list[Example]:
        return [self._held_out[index] for index in range(len(self._held_out))]


@dataclass(frozen=True)
class _Examples(Dataset[Example]):
    noises: Sequence[str]
    groups: Sequence[str]
    poses: Sequence[int]
    seed: tuple[int, int]
    numbers: range

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: int) -> Example:
        number = self.numbers[index]
        noise, random = (
            self.noises[number % len(self.noises)],
            np.random.default_rng([*self.seed, number]),
        )
        graph = with_uneven_noise(self._graph(random), noise, random)
        solution = solve(graph, solver="central", noise="estimate")
        graph = replace(solution.accepted, poses=solution.nodes)
        classes = (~Standing.in_graph(graph).chained).long()
        places = torch.stack([0 * classes, classes], 1)
        likelihood = Likelihood(graph.factors, solution.nodes, graph.fixed, places, (1, 2))
        seen = observed(likelihood.at(np.zeros(likelihood.shape)))
        return Example(noise, graph, seen, solution.trajectory_error or np.nan)

    def _graph(self, random: np.random.Generator) -> FactorGraph:
        group, density = str(random.choice(self.groups)), random.uniform(*_LOOP_DENSITY)
        poses, seed = (
            int(random.integers(self.poses[0], self.poses[1] + 1)),
            int(random.integers(2**63)),
        )
        robots = int(random.integers(*_ROBOTS))
        if random.random() < 0.5:
            return mission(
                group=group, poses=poses, robots=robots, seed=seed, loop_density=density
            )[0]
        shape = str(random.choice(TOPOLOGIES))
        return generate(
            shape,
            group=group,
            poses=poses,
            robots=robots,
            seed=seed,
            loop_density=density,
            anisotropy=_ANISOTROPY,
        )
