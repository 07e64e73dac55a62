"""The kinds of factor that the full model has, one in each file."""

import copyreg

from deepcord.costs.kinds.base import Kind
from deepcord.costs.kinds.bearing import Bearing
from deepcord.costs.kinds.direction import Direction
from deepcord.costs.kinds.mounted import MountedPosition, MountedRange, MountedRanges
from deepcord.costs.kinds.pose import Pose, ReversedPose
from deepcord.costs.kinds.position import Position
from deepcord.costs.kinds.range import Range

POSE, POSITION, RANGE, BEARING, DIRECTION = Pose(), Position(), Range(), Bearing(), Direction()
REVERSED_POSE = ReversedPose()
MOUNTED_POSITION, MOUNTED_RANGE, MOUNTED_RANGES = MountedPosition(), MountedRange(), MountedRanges()
MOUNTED = MOUNTED_POSITION, MOUNTED_RANGE, MOUNTED_RANGES
# Robots' files hold places in this tuple, so a new kind goes at its end.
KINDS: tuple[Kind, ...] = (POSE, POSITION, RANGE, BEARING, DIRECTION, REVERSED_POSE, *MOUNTED)

__all__ = [
    "BEARING",
    "DIRECTION",
    "KINDS",
    "MOUNTED",
    "MOUNTED_POSITION",
    "MOUNTED_RANGE",
    "MOUNTED_RANGES",
    "POSE",
    "POSITION",
    "RANGE",
    "REVERSED_POSE",
    "Kind",
]


def _listed(index: int) -> Kind:
    return KINDS[index]


# Kinds are told apart by identity, which a copied or pickled graph must keep.
for _kind in KINDS:
    copyreg.pickle(type(_kind), lambda kind: (_listed, (KINDS.index(kind),)))
