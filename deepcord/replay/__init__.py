"""Play a recorded mission to live robots, over a simulated radio."""

from deepcord.replay.log import Log, read_log
from deepcord.replay.protocol import Playback, play
from deepcord.replay.radio import Airwaves, Radio
from deepcord.replay.team import RobotTeam

__all__ = ["Airwaves", "Log", "Playback", "Radio", "RobotTeam", "play", "read_log"]
