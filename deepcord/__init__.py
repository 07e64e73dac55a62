"""Distributed factor graph optimisation on matrix Lie groups.

graph = deepcord.load("garage.g2o")
solution = deepcord.solve(graph, robots=5)
solution.save("out")
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from deepcord.api import solve
    from deepcord.dense.fusion import Fused, fuse
    from deepcord.dense.vggt_long import Sim3LoopOptimizer, optimize_loops
    from deepcord.dense.vggt_slam import PoseGraph
    from deepcord.deployment import Agent, split
    from deepcord.deployment.processes import solve_in_processes
    from deepcord.differentiable import differentiable_solve
    from deepcord.errors import DeepCordError, InputError
    from deepcord.graph import FactorGraph
    from deepcord.graph.marginals import Covariances
    from deepcord.interop import from_gtsam, to_gtsam
    from deepcord.io import load, write_g2o, write_tum
    from deepcord.io.builder import GraphBuilder
    from deepcord.policy import CoarseGains, CoarseObservation, Observation, Parameters, Policy
    from deepcord.policy.storage import load_policy
    from deepcord.robot import Robot, symbol
    from deepcord.solution import Solution
    from deepcord.solvers import Status
    from deepcord.solvers.certificate import Certificate, certify
    from deepcord.synthetic import generate
    from deepcord.training.episode import Trace
    from deepcord.training.source import Request, Source

__version__ = "0.1.0"

__all__ = [
    "Agent",
    "Certificate",
    "CoarseGains",
    "CoarseObservation",
    "Covariances",
    "DeepCordError",
    "FactorGraph",
    "Fused",
    "GraphBuilder",
    "InputError",
    "Observation",
    "Parameters",
    "Policy",
    "PoseGraph",
    "Request",
    "Robot",
    "Sim3LoopOptimizer",
    "Solution",
    "Source",
    "Status",
    "Trace",
    "certify",
    "differentiable_solve",
    "from_gtsam",
    "fuse",
    "generate",
    "load",
    "load_policy",
    "optimize_loops",
    "solve",
    "solve_in_processes",
    "split",
    "symbol",
    "to_gtsam",
    "write_g2o",
    "write_tum",
]

# Each name is imported on first use, because torch takes seconds to load and `--help` needs none.
_HOMES = {
    "Agent": "deployment",
    "Certificate": "solvers.certificate",
    "CoarseGains": "policy",
    "CoarseObservation": "policy",
    "Covariances": "graph.marginals",
    "DeepCordError": "errors",
    "FactorGraph": "graph",
    "Fused": "dense.fusion",
    "GraphBuilder": "io.builder",
    "InputError": "errors",
    "Observation": "policy",
    "Parameters": "policy",
    "Policy": "policy",
    "PoseGraph": "dense.vggt_slam",
    "Request": "training.source",
    "Robot": "robot",
    "Sim3LoopOptimizer": "dense.vggt_long",
    "Solution": "solution",
    "Source": "training.source",
    "Status": "solvers",
    "Trace": "training.episode",
    "certify": "solvers.certificate",
    "differentiable_solve": "differentiable",
    "from_gtsam": "interop",
    "fuse": "dense.fusion",
    "generate": "synthetic",
    "load": "io",
    "load_policy": "policy.storage",
    "optimize_loops": "dense.vggt_long",
    "solve": "api",
    "solve_in_processes": "deployment.processes",
    "split": "deployment",
    "symbol": "robot",
    "to_gtsam": "interop",
    "write_g2o": "io",
    "write_tum": "io",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'deepcord' has no attribute {name!r}")
        return getattr(import_module(f"deepcord.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
