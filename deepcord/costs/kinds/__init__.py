"""The kinds of factor that the full model has, one in each file."""

from deepcord.costs.kinds.base import Kind
from deepcord.costs.kinds.bearing import Bearing
from deepcord.costs.kinds.direction import Direction
from deepcord.costs.kinds.pose import Pose
from deepcord.costs.kinds.position import Position
from deepcord.costs.kinds.range import Range

POSE, POSITION, RANGE, BEARING, DIRECTION = Pose(), Position(), Range(), Bearing(), Direction()
# Robots' files hold places in this tuple, so a new kind goes at its end.
KINDS: tuple[Kind, ...] = (POSE, POSITION, RANGE, BEARING, DIRECTION)

__all__ = ["BEARING", "DIRECTION", "KINDS", "POSE", "POSITION", "RANGE", "Kind"]
