"""What a robot tells a neighbour about its odometry, and about the deviations that it finds."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.costs import Factors
from deepcord.costs.information import with_information
from deepcord.groups import Group
from deepcord.network.rounding import rounded, sizes_of
from deepcord.network.wire import Note, Reader, Writer, require
from deepcord.noise.estimation import Evidence
from deepcord.solvers.robust.odometry import Odometry, steps_along
from deepcord.solvers.robust.weights import Taken

# A piece has all of its noise at its end. With four, a turn's error has about its true lever.
_MOST_PIECES = 4
# Rounding steps: of a motion, as a share of the usual one, and of logarithms and correlations.
_MOTION_STEP, _STEP = 2**-20, 2**-5
_MOST_LOGARITHM, _MOST_CLASSES = 128.0, 2**12


@dataclass(frozen=True, eq=False)
class Path(Note, kind=11):
    """A robot's odometry between the k nodes on one link, in p pieces.

    With it, the neighbour can close the loops that run over the link. The screening's `Odometry`
    will not do: its drift has mixed the axes, whose variances are to be told apart here.

    Attributes:
        counts: [k] how many pieces lead to each node from the one before it.
        motions: [p, packed_size] their relative poses.
        roots: [p, dof, dof] of the sum of their steps' stated covariances. The diagonal holds the
            logarithms of the Cholesky factor's, and each row's other entries are relative to it.
    """

    counts: NDArray[np.int64]
    motions: Tensor
    roots: Tensor

    @classmethod
    def along(cls, steps: Factors, node_count: int, links: list[Tensor]) -> list[Self]:
        """For each list of shared nodes, from rigid `steps` among the first `node_count` nodes."""
        group, odometry = steps.group, Odometry.of(steps, node_count)
        moves, reached, forwards = steps_along(steps, node_count)
        assert moves.information is not None
        turned = group.adjoint(moves.measurements)
        stated = torch.linalg.inv(moves.information)
        covariances = np.zeros((node_count + 1, group.dof, group.dof))
        covariances[reached] = stated.where(forwards, turned @ stated @ turned.mT).numpy()
        paths = []
        for nodes in map(Tensor.numpy, links):
            lengths = np.diff(nodes) * (np.diff(odometry.chains[nodes]) == 0)
            counts = lengths.clip(max=_MOST_PIECES)
            gaps = np.repeat(np.arange(len(counts)), counts)
            places = np.arange(len(gaps)) - (counts.cumsum() - counts)[gaps]
            ends = nodes[gaps] + (places + np.c_[:2]) * lengths[gaps] // counts[gaps]
            motions = group.pack(group.between(*odometry.poses[ends])).numpy()
            motions = rounded(motions, _MOTION_STEP * sizes_of(motions))
            sums = torch.from_numpy(np.add.reduceat(covariances, ends.T.ravel() + 1)[::2])
            paths.append(cls(np.append(0, counts), torch.from_numpy(motions), _packed(sums)))
        return paths

    def factors(self, group: Group, ghosts: Tensor, nodes: Tensor) -> tuple[Factors, Tensor]:
        """The pieces among the [k] `ghosts`, and the [n, size, size] `nodes` with their joints."""
        counts, motions = torch.from_numpy(self.counts), group.unpack(self.motions)
        gaps = torch.repeat_interleave(counts)
        places = torch.arange(len(gaps)) - (counts.cumsum(0) - counts)[gaps]
        jointed = places < counts[gaps] - 1
        seconds = torch.where(jointed, len(nodes) + jointed.cumsum(0) - 1, ghosts[gaps])
        firsts = torch.where(places > 0, seconds.roll(1), ghosts[gaps - 1])
        nodes = torch.cat([nodes, group.identity(int(jointed.sum()))])
        for chosen in (jointed & (places == place) for place in range(_MOST_PIECES - 1)):
            nodes[seconds[chosen]] = nodes[firsts[chosen]] @ motions[chosen]
        diagonals = self.roots.diagonal(dim1=1, dim2=2).exp()
        roots = diagonals[..., None] * (self.roots.tril(-1) + torch.eye(group.dof))
        plain = Factors(group, torch.stack([firsts, seconds], 1), motions, diagonals)
        return with_information(plain, torch.cholesky_inverse(roots))[0], nodes

    def write(self, writer: Writer) -> None:
        writer.integers(self.counts)
        writer.floats(self.motions)
        writer.symmetric(self.roots)

    @classmethod
    def read(cls, reader: Reader) -> Self:
        counts = reader.integers(reader.layout.nodes, least=0, most=_MOST_PIECES)
        motions, roots = reader.poses(counts.sum()), reader.symmetric(counts.sum()).tril()
        require(not counts[:1].any())
        require((roots.diagonal(dim1=1, dim2=2).abs() <= _MOST_LOGARITHM).all())
        return cls(counts, motions, roots)


@dataclass(frozen=True, eq=False)
class Deviations(Note, kind=12):
    """The sender's noise.

    Attributes:
        in_use: [edges, dof] log variances over the stated ones, for the edges that it owns on the
            link, in `edges_over` order.
        classes, evidence: [c] the numbers of its classes, and [c, dof] what it has found of them.
    """

    version: int
    in_use: Tensor
    classes: NDArray[np.int64]
    evidence: Evidence

    def write(self, writer: Writer) -> None:
        rows, which = np.unique(self.in_use.numpy(), axis=0, return_inverse=True)
        writer.counts(self.version, len(rows), len(self.classes))
        for table in (rows, which, self.classes, *self.evidence):
            writer.floats(table)

    @classmethod
    def read(cls, reader: Reader) -> Self:
        edges, dof = reader.layout.edges, reader.layout.group.dof
        version, distinct, count = reader.round(), reader.count(edges), reader.count(_MOST_CLASSES)
        rows = reader.floats(distinct, dof, largest=_MOST_LOGARITHM)
        in_use = rows[reader.integers(edges, least=0, most=distinct - 1)]
        classes = reader.integers(count, least=0, most=2**31)
        found = reader.floats(count, dof, largest=_MOST_LOGARITHM).numpy()
        precisions = reader.floats(count, dof, largest=2**32).numpy()
        require((precisions >= 0).all())
        return cls(version, in_use, classes, Evidence(found, precisions))


class DeviationsTaken(Taken, Note, kind=13):
    pass


def short(evidence: Evidence) -> Evidence:
    """Rounded to what matters, which the codec makes short."""
    return Evidence(np.rint(evidence.log_variances / _STEP) * _STEP, np.rint(evidence.precisions))


def _packed(covariances: Tensor) -> Tensor:
    roots = torch.linalg.cholesky_ex(covariances).L
    diagonals = roots.diagonal(dim1=1, dim2=2)
    logarithms = diagonals.log().nan_to_num().clamp(-_MOST_LOGARITHM, _MOST_LOGARITHM)
    packed = (roots / diagonals[..., None]).nan_to_num().tril(-1) + torch.diag_embed(logarithms)
    return packed.div(_STEP).round().mul(_STEP)
