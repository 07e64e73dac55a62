"""Packets, and the simulated network that carries them."""

from deepcord.network.packets import NOTHING, Note, Packets
from deepcord.network.simulator import Links, Outage, Simulator

__all__ = ["NOTHING", "Links", "Note", "Outage", "Packets", "Simulator"]
