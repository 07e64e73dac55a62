"""Matrix Lie groups on plain batched tensors. `Group` documents the interface."""

from deepcord.errors import InputError
from deepcord.groups.base import Group, NoLogarithmError
from deepcord.groups.se2 import SE2
from deepcord.groups.se3 import SE3
from deepcord.groups.sim3 import Sim3
from deepcord.groups.sl4 import SL4

__all__ = ["GROUPS", "SE2", "SE3", "SL4", "Group", "NoLogarithmError", "Sim3", "group_named"]

GROUPS: dict[str, Group] = {group.name: group for group in (SE2, SE3, Sim3, SL4)}


def group_named(name: str) -> Group:
    """The group with this name, in any case and with or without brackets: "se3", "SE(3)"."""
    plain = str(name).strip().lower().replace("(", "").replace(")", "")
    for group in GROUPS.values():
        if group.name.lower() == plain:
            return group
    raise InputError(f"There is no group called {name!r}. Choose one of {', '.join(GROUPS)}.")
