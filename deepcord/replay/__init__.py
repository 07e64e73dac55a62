"""Play a recorded mission to live robots, over a simulated radio."""

from deepcord.replay.log import Log, read_log
from deepcord.replay.protocol import Playback, Radio, play
from deepcord.replay.team import RobotTeam

__all__ = ["Log", "Playback", "Radio", "RobotTeam", "play", "read_log"]
