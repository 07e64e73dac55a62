"""Graphs and trajectories as files.

Reading goes `text` (bytes to lines) -> a format (lines to `Records`) -> `merge` (records to one
graph), so a new format needs only the middle step.
"""

from deepcord.io.g2o_writer import write_g2o
from deepcord.io.loader import load
from deepcord.io.tum import write_tum

__all__ = ["load", "write_g2o", "write_tum"]
