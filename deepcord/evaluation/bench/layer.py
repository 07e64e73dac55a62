"""`differentiable_solve` beside Theseus, forward and backward, on the same SE(3) problems."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib.util import find_spec
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deepcord.differentiable import differentiable_solve
from deepcord.evaluation.bench.timing import Part, Ratio, Record, best_of, milliseconds, seconds_of
from deepcord.evaluation.table import Table
from deepcord.graph import FactorGraph
from deepcord.graph.models import under_full_model
from deepcord.graph.starts import chordal_start
from deepcord.groups import SE3
from deepcord.synthetic import generate

_BATCH, _SMALL_POSES, _SEED = 16, 64, 5_000_000
# Theseus has solved a problem if its cost is within this share of ours.
_SAME_COST = 1e-4
_MOST_ITERATIONS, _MOST_DENSE_POSES = 50, 500


def measure(graphs: Mapping[str, FactorGraph], repeats: int) -> Part:
    """On the first SE(3) graph, and on a batch of small ones."""
    large = [(name, [each]) for name, each in graphs.items() if each.group is SE3][:1]
    cases = dict([*large, (f"{_BATCH} graphs of {_SMALL_POSES} poses", _batch())])
    records = [_record(name, list(map(_diagonal, each)), repeats) for name, each in cases.items()]
    rows, ratios = [], []
    for record in records:
        best = min(record["theseus"], key=record["theseus"].get, default=None)
        theirs = None if best is None else record["theseus"][best]
        ratio = None if theirs is None else record["ours"] / theirs
        ratios.append(Ratio(f"The layer / Theseus: {record['case']}", ratio, 0.5))
        shown = "" if theirs is None else milliseconds(theirs)
        rows.append([record["case"], milliseconds(record["ours"]), shown, best or "none"])
    note = (
        "Milliseconds for the poses, and for a gradient by the measurements and the diagonal "
        "information. Ours includes the start. Theseus is given that, and its objective is built."
    )
    columns = ["graphs", "ours", "Theseus", "its quickest method that reached the optimum"]
    return Part(records, Table("The solver as a layer", columns, rows, note), ratios)


def _batch() -> list[FactorGraph]:
    """Theseus batches only graphs with the same edges."""
    graph = generate(poses=_SMALL_POSES, robots=1, seed=_SEED, noise=0.0, loop_density=3)
    errors = 0.02 * np.random.default_rng(_SEED).standard_normal((_BATCH, graph.edge_count, 6))
    measured = (SE3.retract(graph.factors.measurements, each) for each in torch.from_numpy(errors))
    return [replace(graph, factors=replace(graph.factors, measurements=z)) for z in measured]


def _diagonal(graph: FactorGraph) -> FactorGraph:
    """Theseus's weights have no terms between axes."""
    return under_full_model(replace(graph, information=None, poses=None))


def _inputs(graphs: list[FactorGraph]) -> tuple[Tensor, Tensor]:
    """[graphs, m, 4, 4] measurements and [graphs, m, 6] roots of the information."""
    measurements = torch.stack([graph.factors.measurements for graph in graphs])
    information = torch.stack(
        [x for graph in graphs if (x := graph.factors.information) is not None]
    )
    roots = information.diagonal(dim1=2, dim2=3).sqrt()
    return measurements.requires_grad_(), roots.requires_grad_()


def _record(case: str, graphs: list[FactorGraph], repeats: int) -> Record:
    def ours() -> Tensor:
        measurements, roots = _inputs(graphs)
        poses = torch.stack(differentiable_solve(graphs, measurements, torch.diag_embed(roots**2)))
        poses[..., :3, 3].square().sum().backward()
        return poses.detach()

    def cost(poses: Tensor) -> float:
        return sum(map(FactorGraph.cost, graphs, poses))

    least, theirs = cost(ours()), {}
    solvers = ["CholmodSparseSolver"]
    solvers += ["CholeskyDenseSolver"] * (graphs[0].node_count <= _MOST_DENSE_POSES)
    methods = product(("GaussNewton", "LevenbergMarquardt"), solvers)
    for method, solver in methods if find_spec("theseus") else ():
        with warnings.catch_warnings(action="ignore"):
            run = _theseus(graphs, method, solver)
            if cost(run()) <= (1 + _SAME_COST) * least:
                theirs[f"{method}, {solver}"] = best_of(repeats, lambda x=run: seconds_of(x))  # type: ignore[misc]
    return {"case": case, "ours": best_of(repeats, lambda: seconds_of(ours)), "theseus": theirs}


def _theseus(graphs: list[FactorGraph], method: str, solver: str) -> Callable[[], Tensor]:
    import theseus as th

    starts = torch.stack(list(map(chordal_start, graphs)))
    count, edges = starts.shape[1], graphs[0].factors.edges.tolist()
    poses = [th.SE3(name=f"x{node}", dtype=starts.dtype) for node in range(count)]
    objective = th.Objective(dtype=starts.dtype)
    for edge, (u, v) in enumerate(edges):
        weight = th.DiagonalCostWeight(th.Variable(starts.new_ones(1, 6), name=f"w{edge}"))
        measured = th.SE3(name=f"z{edge}", dtype=starts.dtype)
        objective.add(th.Between(poses[u], poses[v], measured, weight))
    origin = th.SE3(tensor=starts[:, 0, :3], name="origin")
    objective.add(th.Difference(poses[0], origin, th.ScaleCostWeight(starts.new_tensor(100.0))))
    optimizer = getattr(th, method)(
        objective, getattr(th, solver), max_iterations=_MOST_ITERATIONS, vectorize=True
    )
    layer = th.TheseusLayer(optimizer)

    def run() -> Tensor:
        measurements, roots = _inputs(graphs)
        # Its twists have the translation first.
        columns = {"x": starts[..., :3, :], "z": measurements[..., :3, :], "w": roots.roll(3, 2)}
        given: dict[str, Any] = {
            f"{letter}{index}": each
            for letter, column in columns.items()
            for index, each in enumerate(column.unbind(1))
        }
        found, _ = layer.forward(given, {"backward_mode": "implicit"})
        top = torch.stack([found[f"x{node}"] for node in range(count)], 1)
        top[..., 3].square().sum().backward()
        return torch.cat([top.detach(), starts[..., 3:, :]], 2)

    return run
