"""AMM-PGO without a master: accelerated majorisation-minimisation of the chordal cost."""

from deepcord.solvers.amm.solver import Amm

__all__ = ["Amm"]
