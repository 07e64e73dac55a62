"""What robots do as a team: the coarse correction, and agreeing to stop."""

from deepcord.solvers.team.options import TeamOptions
from deepcord.solvers.team.solver import Team, TeamState

__all__ = ["Team", "TeamOptions", "TeamState"]
