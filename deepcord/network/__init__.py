"""Packets, their codec, the channels that carry them, and a simulated network."""

from deepcord.network.links import Links, Outage
from deepcord.network.packets import NOTHING, Packets
from deepcord.network.simulator import Simulator
from deepcord.network.wire import Note

__all__ = ["NOTHING", "Links", "Note", "Outage", "Packets", "Simulator"]
