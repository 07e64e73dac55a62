"""The LightningDataModule: a seeded stream of episodes, and a fixed set for validation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset

from deepcord.errors import InputError, require_count
from deepcord.evaluation import spoiling
from deepcord.graph import Problem
from deepcord.network import Links
from deepcord.solvers.starts import outset_of
from deepcord.training import Episode
from deepcord.training.source import Source

from .folder import Folder
from .mixture import Mixture
from .synthetic import Topologies

_MOST_FALSE = 0.3  # Of a graph's loop closures.
_DEVICE_WORKERS = 2


class EpisodeDataModule(LightningDataModule):
    """Every graph is a function of the seed, its batch's number and its place in that batch.

    So none repeats across workers, ranks or epochs, a resumed run sees the graphs that it would
    have seen, and the batches are the same however many ranks share them.

    Args:
        sources: the kinds of graphs, each with its weight.
        group, groups: each batch is on one group, drawn by the weights `groups`, or else `group`.
        planar_weight: the weight of SE2 beside 1 for a `group` of SE3, whose policies read both.
        poses, robots: the least and the greatest number, between which each graph's is drawn.
        starts: the weights of "chordal", "align", "perturbed", "scattered" and "tracked".
        weight_scales: a graph's weights are multiplied by a factor between these two, drawn on a
            log scale. That changes no step of the solver, only what the policy reads.
        full_share: the share of batches under the full model, with uneven noise, landmarks and
            ranges.
        false_share: of the batches under the chordal model, the share with false loop closures.
        folder, folder_weight: the user's own graphs, and their weight among the sources.
        regimes: the kinds of links, which successive batches take in turn.
        batch_size: problems in a batch, over all ranks together.
        burn_in: each batch first runs up to this many unscored rounds, drawn uniformly.
        validation_seed: apart from `seed`, so that runs can be compared.
        workers: processes that make the batches. By default none on a CPU, and else two.
    """

    def __init__(
        self,
        sources: Mapping[str, Source],
        group: str,
        poses: Sequence[int],
        robots: Sequence[int],
        starts: Mapping[str, float],
        regimes: Mapping[str, Links],
        batch_size: int,
        batches_per_epoch: int,
        validation_batches: int,
        groups: Mapping[str, float] | None = None,
        folder: str | None = None,
        folder_weight: float = 1.0,
        burn_in: int = 0,
        seed: int = 0,
        validation_seed: int = 0,
        workers: int | None = None,
        weight_scales: Sequence[float] = (1, 1),
        planar_weight: float = 0.0,
        full_share: float = 0.0,
        false_share: float = 0.0,
    ) -> None:
        super().__init__()
        _require(1, batch_size=batch_size, batches_per_epoch=batches_per_epoch)
        _require(len(regimes), validation_batches=validation_batches)
        _require(
            0, burn_in=burn_in, seed=seed, validation_seed=validation_seed, workers=workers or 0
        )
        if not regimes:
            raise InputError("network must name at least one kind of links.")
        shares = {"full_share": full_share, "false_share": false_share}
        for name, share in shares.items():
            if not (isinstance(share, int | float) and 0 <= share <= 1):
                raise InputError(f"data.{name} must be from 0 to 1, not {share}.")
        links = tuple(regimes.items())
        if folder is not None:
            sources = {**sources, "folder": Folder(path=str(folder), weight=folder_weight)}
        groups = groups or {group: 1, **({"SE2": planar_weight} if group == "SE3" else {})}
        self.mixture = Mixture(sources, groups, starts, poses, robots, Topologies(), weight_scales)
        self._training = _Episodes(
            self.mixture,
            links,
            batch_size,
            burn_in,
            seed,
            batches_per_epoch,
            full_share,
            false_share,
        )
        self._validation = replace(
            self._training, seed=validation_seed, count=validation_batches, validation=True
        )
        self._workers = workers

    def train_dataloader(self) -> DataLoader[Episode]:
        epoch = self.trainer.current_epoch if self.trainer else 0
        return self._loader(replace(self._training, first=epoch * self._training.count))

    def val_dataloader(self) -> DataLoader[Episode]:
        return self._loader(self._validation)

    def validation_problems(self, count: int) -> list[Problem]:
        """The first `count` problems of validation, or all if they are fewer, on any rank."""
        batches = (self._validation[index] for index in range(self._validation.count))
        return list(islice((problem for batch in batches for problem in batch.problems), count))

    def _loader(self, episodes: "_Episodes") -> DataLoader[Episode]:
        workers = self._workers
        if self.trainer:
            if workers is None and self.trainer.strategy.root_device.type != "cpu":
                workers = _DEVICE_WORKERS
            ranks = self.trainer.world_size
            if episodes.batch_size % ranks:
                raise InputError(f"data.batch_size must be a multiple of the {ranks} processes.")
            episodes = replace(episodes, rank=self.trainer.global_rank, ranks=ranks)
        return DataLoader(episodes, batch_size=None, num_workers=workers or 0)


@dataclass(frozen=True)
class _Episodes(Dataset[Episode]):
    """One rank's share of `count` batches, numbered from `first`."""

    mixture: Mixture
    regimes: Sequence[tuple[str, Links]]
    batch_size: int
    burn_in: int
    seed: int
    count: int
    full_share: float
    false_share: float
    first: int = 0
    validation: bool = False
    rank: int = 0
    ranks: int = 1

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Episode:
        number = self.first + range(self.count)[index]
        batch = np.random.default_rng([self.seed, self.validation, number])
        places = batch.spawn(self.batch_size)[self.rank :: self.ranks]
        name, regime = self.regimes[number % len(self.regimes)]
        group = self.mixture.group(batch)
        full = self.full_share > 0 and batch.random() < self.full_share
        problems = [self.mixture.draw(group, random, self.validation, full) for random in places]
        links = [replace(regime, seed=int(random.integers(2**63))) for random in places]
        burn_in, spoiled = int(batch.integers(self.burn_in + 1)), None
        if batch.random() < self.false_share and problems[0].graph.model != "full":
            spoiled = list(map(_with_false_closures, problems, places))
            problems = [replace(x, start=y.start) for x, y in zip(problems, spoiled, strict=True)]
        return Episode(problems, links, burn_in, name=name, spoiled=spoiled)


def _with_false_closures(problem: Problem, random: np.random.Generator) -> Problem:
    """With the start that `solve` would give it."""
    share, seed = random.uniform(0, _MOST_FALSE), int(random.integers(2**63))
    graph = spoiling.spoiled(problem.graph, share, seed)[0]
    return outset_of(graph, problem.partition, None, robust=True).problem


def _require(least: int, **counts: int) -> None:
    for name, count in counts.items():
        require_count(f"data.{name}", count, least)
