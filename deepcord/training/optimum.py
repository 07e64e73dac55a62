"""The optimum that a problem's gap is measured from. It never reaches the policy."""

from weakref import WeakKeyDictionary

from deepcord.graph import Partition, Problem
from deepcord.network import Links
from deepcord.solvers import run
from deepcord.solvers.central import Central
from deepcord.solvers.driver import Run

_TOLERANCE, _ROUNDS = 1e-12, 60
_RUNS: WeakKeyDictionary[Problem, Run] = WeakKeyDictionary()


def central_run(problem: Problem) -> Run:
    """Levenberg-Marquardt on the whole graph, from the problem's start."""
    if problem not in _RUNS:
        whole = Partition.contiguous(problem.graph.node_count, 1)
        alone = Problem(problem.graph, whole, problem.start)
        _RUNS[problem] = run(Central(tolerance=_TOLERANCE), alone, Links(), _ROUNDS)
    return _RUNS[problem]
