"""Whether GTSAM can improve on our solutions under the full model."""

from collections.abc import Mapping

from deepcord.api import solve
from deepcord.evaluation.bench.gtsam_peer import polished
from deepcord.evaluation.bench.timing import Part, Ratio, Record
from deepcord.evaluation.table import Table
from deepcord.graph import FactorGraph
from deepcord.graph.models import under_full_model


def measure(graphs: Mapping[str, FactorGraph], robots: int) -> Part:
    records = [_record(name, under_full_model(graph), robots) for name, graph in graphs.items()]
    rows = [
        [x["graph"], f"{x['cost']:.7g}", str(x["rounds"]), f"{x['gain']:.0e}%"] for x in records
    ]
    table = Table("The full model", ["graph", "cost", "rounds to stop", "GTSAM takes off"], rows)
    most = max(record["gain"] for record in records)
    return Part(records, table, [Ratio("Full model: most that GTSAM takes off, in %", most, 0.1)])


def _record(name: str, graph: FactorGraph, robots: int) -> Record:
    solution = solve(graph, robots=robots, robust=False)
    gain = max(100 * (1 - polished(solution) / solution.cost), 0.0)
    return {"graph": name, "cost": solution.cost, "rounds": solution.rounds, "gain": gain}
