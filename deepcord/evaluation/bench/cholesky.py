"""Our block Cholesky code against qdldl, on the Gauss-Newton matrices of whole graphs."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import qdldl
import scipy.sparse

from deepcord.errors import DeepCordError
from deepcord.evaluation.bench.timing import Part, Ratio, Record, best_of, milliseconds, seconds_of
from deepcord.evaluation.metrics import geometric_mean
from deepcord.evaluation.table import Table
from deepcord.graph import FactorGraph
from deepcord.graph.marginals import gauss_newton
from deepcord.graph.starts import chordal_start
from deepcord.linalg import factorize

_DAMPING, _AGREEMENT = 1e-6, 1e-5
_STAGES = ("factorisation", "solve")


def measure(graphs: Mapping[str, FactorGraph], repeats: int) -> Part:
    records = [_record(name, graph, repeats) for name, graph in graphs.items()]
    ratios = [
        Ratio(
            f"Cholesky {stage} / qdldl's",
            geometric_mean([record[stage] / record[f"qdldl's {stage}"] for record in records]),
            1.0,
        )
        for stage in _STAGES
    ]
    columns = [name for stage in _STAGES for name in (stage, f"qdldl's {stage}")]
    rows = [[r["graph"], *(milliseconds(r[column]) for column in columns)] for r in records]
    note = "Milliseconds at the chordal start. Both keep their ordering and symbolic analysis."
    return Part(records, Table("Cholesky", ["graph", *columns], rows, note), ratios)


def _record(name: str, graph: FactorGraph, repeats: int) -> Record:
    matrix, gradient = gauss_newton(graph, chordal_start(graph))
    factor, flat = factorize(matrix.damp_(_DAMPING)), gradient.numpy().ravel()
    upper = scipy.sparse.triu(matrix.to_scipy(), format="csc")
    peer = qdldl.Solver(upper, upper=True)
    ours, theirs = factor.solve(gradient).numpy().ravel(), peer.solve(flat)
    if not np.linalg.norm(ours - theirs) <= _AGREEMENT * np.linalg.norm(theirs):
        raise DeepCordError(f"qdldl's solution on {name} differs from ours.")
    works = {
        "factorisation": lambda: factorize(matrix),
        "qdldl's factorisation": lambda: peer.update(upper, upper=True),
        "solve": lambda: factor.solve(gradient),
        "qdldl's solve": lambda: peer.solve(flat),
    }
    return {"graph": name} | {
        key: best_of(repeats, partial(seconds_of, work)) for key, work in works.items()
    }
