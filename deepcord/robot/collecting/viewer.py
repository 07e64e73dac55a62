"""A collector's map in Rerun."""

from typing import Any

import numpy as np
import torch

from deepcord.errors import InputError
from deepcord.groups import Group
from deepcord.io.keys import robots_of
from deepcord.robot.collecting.stretches import Trail


def import_rerun() -> Any:
    try:
        import rerun
    except ImportError:
        raise InputError(
            "Rerun is not installed. In a clone, run: pip install '.[rerun]'"
        ) from None
    return rerun


def log_team(group: Group, team: Trail, recording: Any) -> None:
    """Each robot's path and newest position, under map/<its name>."""
    rerun, (owners, names) = import_rerun(), robots_of(team.keys, {})
    positions = group.to_rigid(torch.from_numpy(team.poses))[:, :3, 3].numpy()
    for robot, name in enumerate(names):
        path = positions[owners == robot].astype(np.float32)
        rerun.log(f"map/{name}/path", rerun.LineStrips3D([path]), recording=recording)
        newest = rerun.Points3D(path[-1:], labels=[name])
        rerun.log(f"map/{name}/newest", newest, recording=recording)
