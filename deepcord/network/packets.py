"""What crosses a link in one round."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from deepcord.graph import Views
from deepcord.linalg import device_tensor
from deepcord.network.wire import Note
from deepcord.network.wire.boundary import NOTHING

__all__ = ["NOTHING", "Packets"]

AnyNote = TypeVar("AnyNote", bound=Note)


@dataclass(frozen=True, eq=False)
class Packets:
    """One packet for each of a batch's L links.

    Rows of `poses` and `velocities` follow `views.shared` on the way out, and the ghosts on the
    way in. Rows of a link whose stamp is NOTHING mean nothing.

    Attributes:
        stamps: [L] the round in which each packet was sent.
        epochs: [L] how many team-wide corrections its poses include.
        placements: [L] names the frame that they are in, while robots align. Otherwise 0.
        poses: [rows, size, size] boundary poses.
        velocities: [rows, dof] their body velocities, if the solver sends any.
        steps: [L] the sender's step size, sent with velocities.
        notes: by link. Each is sent once, and arrives once, though perhaps rounds later.
    """

    stamps: NDArray[np.int64]
    epochs: NDArray[np.int64]
    placements: NDArray[np.int64]
    poses: Tensor
    velocities: Tensor | None = None
    steps: Tensor | None = None
    notes: Mapping[int, Sequence[Note]] = field(default_factory=dict)

    @classmethod
    def at_rest(cls, views: Views, poses: Tensor, with_velocities: bool) -> "Packets":
        """The ghosts of a start, as if they had arrived in round 0. `poses` covers all V nodes."""
        ghosts = poses[views.own_count :]
        zeros = np.zeros(views.link_count, dtype=np.int64)
        if not with_velocities:
            return cls(zeros, zeros, zeros, ghosts)
        velocities = ghosts.new_zeros(len(ghosts), views.group.dof)
        return cls(zeros, zeros, zeros, ghosts, velocities, ghosts.new_ones(views.link_count))

    @classmethod
    def of_boundary(
        cls,
        views: Views,
        round_: int,
        poses: Tensor,
        velocities: Tensor | None = None,
        steps: Tensor | None = None,
    ) -> "Packets":
        """Outgoing packets from [n, ...] own poses and velocities and [R] step sizes."""
        zeros = np.zeros(views.link_count, dtype=np.int64)
        return cls(
            zeros + round_,
            zeros,
            zeros,
            poses.index_select(0, views.shared),
            None if velocities is None else velocities.index_select(0, views.shared),
            None if steps is None else views.per_link(steps),
        )

    @classmethod
    def joined(cls, parts: Sequence["Packets"]) -> "Packets":
        """The packets of several batches, as those of one."""
        firsts = np.cumsum([0, *(len(part.stamps) for part in parts)]).tolist()
        velocities = [part.velocities for part in parts if part.velocities is not None]
        steps = [part.steps for part in parts if part.steps is not None]
        return cls(
            np.concatenate([part.stamps for part in parts]),
            np.concatenate([part.epochs for part in parts]),
            np.concatenate([part.placements for part in parts]),
            torch.cat([part.poses for part in parts]),
            torch.cat(velocities) if velocities else None,
            torch.cat(steps) if steps else None,
            {
                first + link: notes
                for first, part in zip(firsts, parts, strict=False)
                for link, notes in part.notes.items()
            },
        )

    @property
    def all_notes(self) -> list[tuple[int, Note]]:
        """Every note, with its link."""
        return [(link, note) for link, notes in self.notes.items() for note in notes]

    def with_notes(self, more: Iterable[tuple[int, Note]]) -> "Packets":
        """These packets with more notes, each given with its link."""
        notes = dict(self.notes)
        for link, note in more:
            notes[link] = [*notes.get(link, ()), note]
        return replace(self, notes=notes)

    def notes_of(self, kind: type[AnyNote]) -> list[tuple[int, AnyNote]]:
        """The notes of one kind, each with its link."""
        return [(link, note) for link, note in self.all_notes if isinstance(note, kind)]

    def reaching(self, views: Views, view: int) -> "Packets":
        """One view's part of these incoming packets."""
        first, last = views.link_offsets[view : view + 2].tolist()
        links, rows = slice(first, last), slice(*views.ghost_offsets[[first, last]])
        return Packets(
            self.stamps[links],
            self.epochs[links],
            self.placements[links],
            self.poses[rows],
            None if self.velocities is None else self.velocities[rows],
            None if self.steps is None else self.steps[links],
            {link - first: notes for link, notes in self.notes.items() if first <= link < last},
        )

    def overlaid(self, arrivals: "Packets", views: Views) -> "Packets":
        """Incoming packets with the newest state of every link, from here or from `arrivals`."""
        newer = arrivals.stamps >= np.maximum(self.stamps, 0)
        if newer.all():
            return arrivals
        by_link = device_tensor(newer, views.device)
        by_row = by_link[views.ghost_link]
        velocities, steps = self.velocities, self.steps
        if velocities is not None and arrivals.velocities is not None:
            velocities = torch.where(by_row[:, None], arrivals.velocities, velocities)
        if steps is not None and arrivals.steps is not None:
            steps = torch.where(by_link, arrivals.steps, steps)
        return Packets(
            np.where(newer, arrivals.stamps, self.stamps),
            np.where(newer, arrivals.epochs, self.epochs),
            np.where(newer, arrivals.placements, self.placements),
            torch.where(by_row[:, None, None], arrivals.poses, self.poses),
            velocities,
            steps,
        )
