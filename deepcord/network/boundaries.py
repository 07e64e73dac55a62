"""Boundary poses as rounded twists from a copy that the receiver has confirmed.

The sender keeps the copies that its receiver makes, so rounding errors never add up, and they
shrink with the motion. They vanish as the team converges.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from deepcord.graph import Views
from deepcord.groups import Group
from deepcord.linalg import device_tensor, host_array
from deepcord.network.channel import WINDOW
from deepcord.network.packets import Packets
from deepcord.network.rounding import rounded, sizes_of
from deepcord.network.wire import Boundary
from deepcord.network.wire.boundary import NOTHING, START
from deepcord.network.wire.fields import are_elements
from deepcord.network.wire.tables import Array

# The rounding step, as a share of a typical node's motion in one round.
_POSE_STEP, _VELOCITY_STEP = 2**-4, 2**-3
# A correction or a change of frame moves far, and must not blur what local steps have gained.
_MOST_REFINEMENT, _NEW_FRAME_STEP = 16, 2**-20
_MACHINE_STEP = 2**-50


@dataclass(frozen=True, eq=False)
class _Copy:
    poses: Array
    placement: int = 0


class _Track:
    """What one link's receiver holds.

    Attributes:
        base: the stamp of the copy that twists start from.
        holds: the stamp of the newest boundary that has come the other way.
    """

    def __init__(self, start: Array | None) -> None:
        self.copies = {} if start is None else {START: _Copy(start)}
        self.base = NOTHING if start is None else START
        self.holds = NOTHING
        self._motion: Array | None = None

    def keep(self, stamp: int, copy: _Copy) -> None:
        self.copies[stamp] = copy
        if len(self.copies) > WINDOW:
            del self.copies[min(self.copies.keys() - {self.base})]

    def confirm(self, stamp: int) -> None:
        if stamp in self.copies and stamp > self.base:
            self.base = stamp
            self.copies = {kept: copy for kept, copy in self.copies.items() if kept >= stamp}

    def round(self, twists: Array, stamp: int, placement: int, least: float) -> Array:
        motion = sizes_of(twists) / max(stamp - max(self.base, 0), 1)
        before = motion if self._motion is None else self._motion
        calm = before.clip(motion / _MOST_REFINEMENT, motion)
        self._motion = motion if motion.any() else self._motion
        same_frame = self.copies[self.base].placement == placement
        steps = _POSE_STEP * calm if same_frame else _NEW_FRAME_STEP * motion
        return rounded(twists, np.maximum(steps, least))


class BoundaryWriter:
    """The sending end of every link of a batch.

    Args:
        start: [S, size, size] the poses that the receivers hold from the beginning, if any.
        quantize: False sends every pose whole, and exactly.
        lockstep: every boundary will arrive, in order, so none needs to be confirmed.
    """

    def __init__(self, views: Views, start: Tensor | None, quantize: bool, lockstep: bool) -> None:
        self._group, self._quantize, self._lockstep = views.group, quantize, lockstep
        offsets = views.shared_offsets.tolist()
        self._rows = [slice(*offsets[link : link + 2]) for link in range(views.link_count)]
        self._start = None if start is None or not quantize else host_array(start)
        self._tracks = [self._new_track(rows) for rows in self._rows]

    def heard(self, link: int, stamp: int, holds: int) -> None:
        """Take in the two stamps of a boundary that has come from the link's other end."""
        track = self._tracks[link]
        track.holds = max(track.holds, stamp)
        if holds != NOTHING:
            track.confirm(holds)

    def write(self, packets: Packets, links: Sequence[int]) -> tuple[dict[int, Boundary], Packets]:
        """The boundaries of these links, and the packets as their receivers will read them."""
        poses = host_array(packets.poses)
        twists, copies = self._twists(packets, poses, links)
        packed = host_array(self._group.pack(packets.poses)) if len(twists) < len(links) else poses
        velocities = None if packets.velocities is None else host_array(packets.velocities).copy()
        steps = [1.0] * len(self._rows) if packets.steps is None else packets.steps.tolist()
        labels = np.column_stack([packets.stamps, packets.epochs, packets.placements]).tolist()
        boundaries = {}
        for link in links:
            track, rows = self._tracks[link], self._rows[link]
            stamp, epoch, placement = labels[link]
            base, values = (track.base, twists[link]) if link in twists else (NOTHING, packed[rows])
            motion = None if velocities is None else velocities[rows]
            if motion is not None and self._quantize:
                has_moved = base == NOTHING or values.any()
                motion[:] = has_moved * rounded(motion, _VELOCITY_STEP * sizes_of(motion))
            boundaries[link] = Boundary(
                stamp, epoch, placement, track.holds, base, values, motion, steps[link]
            )
            if self._quantize:
                track.keep(stamp, _Copy(copies[rows], placement))
                track.confirm(stamp if self._lockstep else NOTHING)
        device = packets.poses.device
        moving = None if velocities is None else device_tensor(velocities, device)
        return boundaries, replace(packets, poses=device_tensor(copies, device), velocities=moving)

    def _new_track(self, rows: slice) -> _Track:
        return _Track(None if self._start is None else self._start[rows])

    def _twists(
        self, packets: Packets, poses: Array, links: Sequence[int]
    ) -> tuple[dict[int, Array], Array]:
        """The twists of the links that have a base, and [S, size, size] every receiver's copy."""
        based = {link: track for link in links if (track := self._tracks[link]).base != NOTHING}
        if not based:
            return {}, poses
        bases = poses.copy()
        for link, track in based.items():
            bases[self._rows[link]] = track.copies[track.base].poses
        exact = self._group.difference(torch.from_numpy(bases), torch.from_numpy(poses)).numpy()
        moves, twists = np.zeros_like(exact), {}
        for link, track in based.items():
            rows, stamp = self._rows[link], int(packets.stamps[link])
            if np.isfinite(exact[rows].sum()):
                least = _MACHINE_STEP * np.abs(poses[rows]).max()
                twists[link] = track.round(exact[rows], stamp, packets.placements[link], least)
                moves[rows] = twists[link]
            else:
                bases[rows] = poses[rows]
        return twists, self._group.retract(torch.from_numpy(bases), torch.from_numpy(moves)).numpy()


class BoundaryReader:
    """The receiving end of one link. `start` is [nodes, size, size], if the sender knows it."""

    def __init__(self, group: Group, start: Tensor | None) -> None:
        self._group = group
        self._copies = {} if start is None else {START: start}

    def read(self, boundary: Boundary) -> Tensor | None:
        """The poses of a boundary newer than any before, or None if no honest one could be so."""
        values, base = torch.from_numpy(boundary.values), boundary.base
        if base == NOTHING:
            poses = self._group.unpack(values)
        elif base in self._copies:
            poses = self._group.retract(self._copies[base], values)
        else:
            return None
        if not are_elements(poses):
            return None
        # The sender may yet settle on any of its latest boundaries, and never goes back.
        oldest = base if base != NOTHING else START
        stamps = sorted(stamp for stamp in self._copies if stamp >= oldest)
        self._copies = {stamp: self._copies[stamp] for stamp in stamps[:1] + stamps[1:][-WINDOW:]}
        self._copies[boundary.stamp] = poses
        return poses
