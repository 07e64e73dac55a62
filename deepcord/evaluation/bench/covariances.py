"""The time for all marginal covariances, in factorisations of the same matrix."""

from deepcord.api import solve
from deepcord.evaluation.bench.timing import Part, Ratio, Record, best_of, milliseconds, seconds_of
from deepcord.evaluation.table import Table
from deepcord.graph.marginals import gauss_newton
from deepcord.graph.models import under_full_model
from deepcord.linalg import factorize
from deepcord.linalg.selected_inverse import selected_inverse
from deepcord.synthetic.varied import varied_graph

_SEED = 4_000_000


def measure(poses: int, repeats: int) -> Part:
    records = [_record(group, poses, repeats) for group in ("SE2", "SE3")]
    worst = max(record["call"] / record["again"] for record in records)
    names = {
        "first": "first factorisation",
        "again": "later one",
        "inverse": "inversion",
        "call": "whole call",
    }
    rows = [[r["group"], f"{poses:,}", *(milliseconds(r[key]) for key in names)] for r in records]
    note = (
        "Milliseconds on a generated graph. A first factorisation includes its ordering. The whole "
        "call of `covariances` also linearises, and looks for free variables."
    )
    table = Table("Covariances", ["group", "poses", *names.values()], rows, note)
    return Part(records, table, [Ratio("All covariances / a later factorisation", worst, 10.0)])


def _record(group: str, poses: int, repeats: int) -> Record:
    graph = under_full_model(varied_graph(_SEED, group=group, poses=poses, robots=1))
    solution = solve(graph, solver="central", robust=False)
    solution.covariances()

    def first() -> float:
        fresh = gauss_newton(graph, solution.nodes)[0].damp_(0.0)
        return seconds_of(lambda: factorize(fresh))

    matrix = gauss_newton(graph, solution.nodes)[0].damp_(0.0)
    factor = factorize(matrix)
    return {
        "group": group,
        "first": best_of(repeats, first),
        "again": best_of(repeats, lambda: seconds_of(lambda: factorize(matrix))),
        "inverse": best_of(
            repeats, lambda: seconds_of(lambda: selected_inverse(factor, matrix.pattern.size))
        ),
        "call": best_of(repeats, lambda: seconds_of(solution.covariances)),
    }
