"""A robot's part of the coarse problem, and the form in which it travels."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.linalg import host_array
from deepcord.network.wire import Reader, Writer, require
from deepcord.network.wire.fields import acceptable
from deepcord.network.wire.tables import Array

Indices = NDArray[np.int64]

MOST_CLUSTERS = 2**16
_MOST_ID, _MOST_SCALE = 2**31 - 1, 170


@dataclass(frozen=True, eq=False)
class CoarseMatrix:
    """The part of P^T H P that comes from one robot's edges, over the k clusters that they touch.

    Attributes:
        clusters: [k] ids, ascending.
        anchored: [k] those that the robot's edges tie to a fixed node.
        lower: [p, 2] the pairs of clusters that are coupled, as in `BlockPattern`.
        blocks: [k + p, dof, dof]. A diagonal block travels as one triangle.
    """

    clusters: Indices
    anchored: NDArray[np.bool_]
    lower: Indices
    blocks: Tensor

    def exponents(self) -> Indices:
        """[k, dof] of the powers of two that are near the roots of the diagonal."""
        diagonal = host_array(self.blocks)[: len(self.clusters)].diagonal(axis1=1, axis2=2)
        return (np.frexp(acceptable(diagonal))[1].astype(np.int64) // 2).clip(min=-_MOST_SCALE)

    def write(self, writer: Writer) -> None:
        count, exponents = len(self.clusters), self.exponents()
        blocks = acceptable(host_array(self.blocks))
        scaled = torch.from_numpy(blocks / units(exponents, self.lower))
        writer.counts(count, len(self.lower))
        for table in (self.clusters, self.anchored, self.lower, exponents):
            writer.integers(table)
        writer.symmetric(scaled[:count])
        writer.floats(scaled[count:])

    @classmethod
    def read(cls, reader: Reader) -> Self:
        count, pairs, dof = reader.count(MOST_CLUSTERS), reader.count(), reader.layout.group.dof
        clusters, anchored = read_clusters(reader, count), reader.integers(count, least=0, most=1)
        lower = reader.integers(pairs, 2, least=0, most=count - 1)
        require((lower[:, 0] > lower[:, 1]).all())
        exponents = reader.integers(count, dof, least=-_MOST_SCALE, most=_MOST_SCALE)
        scaled = torch.cat([reader.symmetric(count), reader.floats(pairs, dof, dof)]).numpy()
        blocks = torch.from_numpy(acceptable(scaled * units(exponents, lower)))
        return cls(clusters, anchored > 0, lower, blocks)


@dataclass(frozen=True, eq=False)
class CoarseModel:
    """The cost of one robot's edges as a quadratic in the twists of its clusters.

    Attributes:
        pinned: [k] the clusters that must not move.
        gradient: [k, dof] its part of P^T g.
    """

    matrix: CoarseMatrix
    pinned: NDArray[np.bool_]
    gradient: Tensor


@dataclass(frozen=True, eq=False)
class ModelUpdate:
    """A `CoarseModel`, as its difference from the one that the leader has from round `base`.

    Attributes:
        matrix: None if the earlier one still serves.
        gradient: [k, dof] to be added to the earlier one, if there is a `base`.
    """

    base: int | None
    matrix: CoarseMatrix | None
    pinned: NDArray[np.bool_]
    gradient: Tensor

    def applied_to(self, earlier: CoarseModel | None) -> CoarseModel | None:
        """The whole model, or None if it does not fit the one that the leader has for `base`."""
        if self.base is None and self.matrix is not None:
            return CoarseModel(self.matrix, self.pinned, self.gradient)
        if earlier is None or earlier.gradient.shape != self.gradient.shape:
            return None
        gradient = earlier.gradient + self.gradient
        return CoarseModel(self.matrix or earlier.matrix, self.pinned, gradient)

    def write(self, writer: Writer) -> None:
        writer.flags(self.base is not None, self.matrix is not None)
        writer.counts(len(self.pinned), *([] if self.base is None else [self.base]))
        if self.matrix is not None:
            self.matrix.write(writer)
        writer.integers(self.pinned)
        writer.floats(self.gradient)

    @classmethod
    def read(cls, reader: Reader) -> Self:
        (based, whole), count = reader.flags(2), reader.count(MOST_CLUSTERS)
        base = reader.round() if based else None
        matrix = CoarseMatrix.read(reader) if whole else None
        require(based if matrix is None else len(matrix.clusters) == count)
        pinned = reader.integers(count, least=0, most=1) > 0
        return cls(base, matrix, pinned, reader.floats(count, reader.layout.group.dof))


def numbers_in(clusters: int, pairs: int, dof: int) -> int:
    """How many numbers a model has."""
    return clusters * dof * (dof + 3) // 2 + pairs * dof * dof


def units(exponents: Indices, lower: Indices) -> Array:
    """[k + p, dof, dof] powers of two, by which no entry of a matrix's blocks is above 2."""
    scales = np.ldexp(1.0, exponents)
    rows, columns = (np.concatenate([scales, scales[ends]]) for ends in lower.T)
    return np.asarray(rows[:, :, None] * columns[:, None, :])


def read_clusters(reader: Reader, count: int) -> Indices:
    ids = reader.integers(count, least=0, most=_MOST_ID)
    require((np.diff(ids) > 0).all())
    return ids
