"""The leader's sum of the robots' coarse models."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from deepcord.linalg import BlockMatrix, BlockPattern
from deepcord.linalg.adjacency import label_components
from deepcord.network.coarse_model import CoarseModel, Indices


class CoarseProblem:
    """Where each model's blocks go in the team's matrix, which has a row for each free cluster."""

    def __init__(self, models: Sequence[CoarseModel]) -> None:
        self._structure = _structure_of(models)
        clusters = np.concatenate([model.matrix.clusters for model in models])
        free = _free_clusters(models)
        self.size = len(free)
        rows = np.where(np.isin(clusters, free), np.searchsorted(free, clusters), -1)
        self._counts = [len(model.matrix.clusters) for model in models]
        by_model = np.split(rows, np.cumsum(self._counts)[:-1])
        pairs = [mine[model.matrix.lower] for mine, model in zip(by_model, models, strict=True)]
        self._pattern = BlockPattern.from_pairs(self.size, torch.from_numpy(np.concatenate(pairs)))
        below = np.split(self._pattern.slots.numpy(), np.cumsum([len(p) for p in pairs])[:-1])
        slots = np.concatenate(
            [part for both in zip(by_model, below, strict=True) for part in both]
        )
        # Whatever touches a pinned cluster is summed into one spare entry at the end.
        self._rows = torch.from_numpy(rows % (self.size + 1))
        self._slots = torch.from_numpy(slots % (self._pattern.block_count + 1))

    def fits(self, models: Sequence[CoarseModel]) -> bool:
        return self._structure == _structure_of(models)

    def assemble(self, models: Sequence[CoarseModel]) -> tuple[BlockMatrix, Tensor]:
        """P^T H P, and [size, dof] P^T g."""
        blocks = torch.cat([model.matrix.blocks for model in models])
        forces = torch.cat([model.gradient for model in models])
        matrix = blocks.new_zeros(self._pattern.block_count + 1, *blocks.shape[1:])
        gradient = forces.new_zeros(self.size + 1, forces.shape[1]).index_add(0, self._rows, forces)
        summed = matrix.index_add_(0, self._slots, blocks)[:-1]
        return BlockMatrix(self._pattern, summed), gradient[:-1]

    def split(self, twists: Tensor) -> tuple[Tensor, ...]:
        """Each model's rows of [size, dof] twists, with zeros for pinned clusters."""
        padded = torch.cat([twists, twists.new_zeros(1, twists.shape[1])])
        return padded[self._rows].split(self._counts)


def _free_clusters(models: Sequence[CoarseModel]) -> Indices:
    """All but the pinned ones, and one in each floating part of the map, which fixes its gauge."""
    clusters, rows = np.unique(
        np.concatenate([m.matrix.clusters for m in models]), return_inverse=True
    )
    pairs = np.concatenate([model.matrix.clusters[model.matrix.lower] for model in models])
    parts = label_components(len(clusters), np.searchsorted(clusters, pairs))
    pinned = rows[np.concatenate([model.pinned for model in models])]
    anchored = rows[np.concatenate([model.matrix.anchored for model in models])]
    floating = np.setdiff1d(parts, parts[np.concatenate([pinned, anchored])])
    # The middle one keeps the lever arms short. One that cannot turn would not fix the gauge.
    diagonals = [m.matrix.blocks[: len(m.pinned)].diagonal(dim1=1, dim2=2) for m in models]
    felt = np.zeros((len(clusters), diagonals[0].shape[1]), dtype=bool)
    np.logical_or.at(felt, rows, torch.cat(diagonals).numpy() != 0)
    whole = felt.all(axis=1) | ~np.isin(parts, parts[felt.all(axis=1)])
    order = np.flatnonzero(whole)[np.argsort(parts[whole], kind="stable")]
    first, end = (np.searchsorted(parts[order], floating, side) for side in ("left", "right"))
    return np.delete(clusters, np.concatenate([pinned, order[(first + end) // 2]]))


def _structure_of(models: Sequence[CoarseModel]) -> list[bytes]:
    parts = (
        (model.matrix.clusters, model.pinned, model.matrix.anchored, model.matrix.lower)
        for model in models
    )
    return [array.tobytes() for arrays in parts for array in arrays]
