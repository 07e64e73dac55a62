"""The solver on real robots: each one's share of the graph, its packets, and their transport."""

from deepcord.deployment.agent import Agent
from deepcord.deployment.share import Share, split

__all__ = ["Agent", "Share", "split"]
