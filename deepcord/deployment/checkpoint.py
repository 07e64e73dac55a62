"""What an agent keeps in a robot's `Storage`, to carry on after a restart."""

import json
import math
from contextlib import closing, suppress
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deepcord.deployment.archive import is_archive, read_archive
from deepcord.deployment.share import Share
from deepcord.errors import InputError
from deepcord.io.atomic import check_writable
from deepcord.network.wire.header import SESSION_BYTES
from deepcord.robot.storage.database import REMEDY, Storage, check_unused
from deepcord.solvers.aligned.placement import UNPLACED


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """An agent's saved state, without clusters, routes and robust weights, which it rebuilds.

    Attributes:
        poses: [V, size, size] its own poses, and then its ghosts.
        placed, frame: as in `AlignedState`.
        tolerance: to which the leader has judged these poses to be converged, if it has.
        session: the number of the session that gave that verdict.
        rejected: [E] the edges that a robust robot leaves out.
        log_variances: [E, dof] as in `State`, if it estimates the noise.
    """

    round: int
    poses: Tensor
    placed: Tensor
    frame: int = UNPLACED
    tolerance: float | None = None
    session: int = 0
    rejected: Tensor | None = None
    log_variances: Tensor | None = None

    def save(self, path: Path, share: Share) -> None:
        """Replace the file whole, so that no lock or log is ever left beside it."""
        header = {name: getattr(self, name) for name in ("round", "frame", "tolerance", "session")}
        arrays = {name: x.numpy() for name, x in vars(self).items() if isinstance(x, Tensor)}
        with closing(Storage(path, _identity(share), "draft")) as storage:
            storage.save({}, {}, arrays=arrays | {"header": np.array(json.dumps(header))})
            storage.backup(path)

    @classmethod
    def load(cls, path: Path, share: Share) -> "Checkpoint":
        if is_archive(path):
            # The format of earlier releases, which the next `save` replaces.
            header, arrays = read_archive(path, "checkpoint", REMEDY)
            if header.get("owner") != [share.team, share.robot]:
                raise InputError(f"{path} is of another robot or graph. {REMEDY}")
        else:
            with closing(Storage(path, _identity(share), "read")) as storage, storage.reading():
                arrays = dict(storage.arrays())
                header = json.loads(arrays.pop("header").item())
        size, own = share.graph.group.size, int((share.partition.owners == share.robot).sum())
        shapes = {"poses": (share.graph.node_count, size, size), "placed": (own,)}
        owned = share.partition.owners[share.graph.factors.edges.numpy()] == share.robot
        edges = int(owned.any(axis=1).sum())
        by_edge = {"rejected": (edges,), "log_variances": (edges, share.graph.group.dof)}
        shapes |= {name: shape for name, shape in by_edge.items() if name in arrays}
        if not (
            {name: array.shape for name, array in arrays.items()} == shapes
            and all(np.isfinite(array).all() for array in arrays.values())
            and all(isinstance(header.get(name), int) for name in ("round", "frame"))
            and (session := header.get("session", 0)) in range(256**SESSION_BYTES)
            and isinstance(tolerance := header.get("tolerance"), float | None)
        ):
            raise InputError(f"the contents of {path} do not fit together. {REMEDY}")
        masks = "placed", "rejected"
        tensors: dict[str, Any] = {
            name: torch.tensor(array, dtype=torch.bool if name in masks else torch.float64)
            for name, array in arrays.items()
        }
        verdict = {"tolerance": tolerance, "session": session}
        return cls(round=header["round"], frame=header["frame"], **verdict | tensors)


class CheckpointFile:
    """Reads and writes a checkpoint. A failed write never raises, so the robot can carry on.

    Attributes:
        written: when the last write was tried.
        error: why it failed, if it did.
    """

    def __init__(self, path: str | PathLike[str] | None, share: Share) -> None:
        """With no path, nothing is kept."""
        self._path, self._share = None if path is None else Path(path), share
        self.written = -math.inf
        self.error: str | None = None
        if self._path is not None:
            check_writable(self._path)
            check_unused(self._path)

    def read(self) -> Checkpoint | None:
        if self._path is None or not self._path.exists():
            return None
        return Checkpoint.load(self._path, self._share)

    def write(self, checkpoint: Checkpoint, now: float) -> None:
        self.written, self.error = now, None
        if self._path is None:
            return
        try:
            checkpoint.save(self._path, self._share)
        except (OSError, InputError) as error:
            reason = getattr(error, "strerror", None) or str(error).rstrip(".")
            self.error = f"cannot write the checkpoint {self._path}: {reason}."

    def remove(self) -> None:
        if self._path is not None:
            with suppress(OSError, InputError):
                check_unused(self._path)
                self._path.unlink()


def _identity(share: Share) -> dict[str, str]:
    """Its keys differ from a live robot's, so that neither takes the other's file."""
    return {"agent": str(share.robot), "graph": share.team}
