"""Bytes against the plainest rival: ship the graph to one robot, and the poses back."""

from collections.abc import Iterator

from deepcord.evaluation.plan import Case
from deepcord.evaluation.results import Result, by_graph
from deepcord.evaluation.scores import Results, Score, score_tables
from deepcord.evaluation.settings import Settings
from deepcord.evaluation.table import Table

_FLOAT32, _IDS_AND_WEIGHTS = 4, 16


def shipping_bytes(case: Case) -> float:
    graph = case.instance.graph
    pose = _FLOAT32 * graph.group.packed_size
    whole = graph.edge_count * (_IDS_AND_WEIGHTS + pose) + graph.node_count * pose
    return whole * (1 - 1 / len(case.partition()))


def shipping_tables(results: Results, settings: Settings) -> Iterator[Table]:
    teams = [run for run in results if shipping_bytes(run.case)]
    if not teams:
        return
    rows = [[name, f"{shipping_bytes(row[0].case):.2e}"] for name, row in by_graph(teams).items()]
    note = "In float32, with no header, loss or relay, and less what the solving robot owns."
    yield Table("Bytes to ship the graph", ["graph", "bytes"], rows, note)
    title = f"Bytes to gap {settings.target_gap:g}, in shipped graphs"
    note = "A run that never gets there counts with all that it sent, and > marks such a bound."
    yield from score_tables(Score(title, _to_target, ".3g", note, censored=True), teams)
    note = f"A method stops by its tolerance, or else after {settings.rounds} rounds."
    yield from score_tables(Score("Bytes to the end, in shipped graphs", _all, ".3g", note), teams)


def _to_target(run: Result) -> float | None:
    return None if run.bytes_spent is None else run.bytes_spent / shipping_bytes(run.case)


def _all(run: Result) -> float | None:
    sent = run.record.bytes_sent
    return float(sent[-1]) / shipping_bytes(run.case) if len(sent) else None
