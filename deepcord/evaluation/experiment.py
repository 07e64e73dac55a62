"""One experiment, from a Hydra configuration to files."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from omegaconf import DictConfig
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

from deepcord.evaluation.cache import Cache, source_digest
from deepcord.evaluation.dense import dense_tables
from deepcord.evaluation.live.tables import live_tables
from deepcord.evaluation.methods import load_method
from deepcord.evaluation.noise import noise_tables
from deepcord.evaluation.outliers import outlier_tables
from deepcord.evaluation.output import Findings, log_findings, write_findings
from deepcord.evaluation.plan import Case, plan
from deepcord.evaluation.reports import REPORTS
from deepcord.evaluation.results import Result, by_graph
from deepcord.evaluation.runner import Record, run_cases
from deepcord.evaluation.settings import Settings, check_names
from deepcord.evaluation.suite import Note, load_suite
from deepcord.evaluation.table import Table, slug
from deepcord.io.atomic import check_writable

_PROGRESS_LINES = 20
_OPTIMUM_TOLERANCE = 1e-6


def evaluate(cfg: DictConfig) -> Findings:
    """Run what `configs/eval.yaml` describes, and write to `cfg.paths.run`.

    Progress and notes go to stderr.
    """
    settings = Settings.of(cfg)
    check_names("reports", settings.reports, REPORTS)
    check_writable(Path(settings.paths.run, "results.json"))
    console, notes = Console(stderr=True, markup=False, highlight=False, log_path=False), []

    def note(text: str) -> None:
        notes.append(text)
        console.print(text, soft_wrap=True)

    if (scores := _special_tables(settings, note, console.print)) is not None:
        return _published(Findings(settings, source_digest(), notes, [], scores, {}))

    loaded = {label: load_method(label, settings.method[label]) for label in settings.methods}
    methods = [method for method in loaded.values() if method is not None]
    for label in (label for label, method in loaded.items() if method is None):
        note(f"Method {label} is left out: there is no {settings.method[label].get('policy')}.")
    cache = Cache(Path(settings.paths.cache) if settings.paths.cache else None, source_digest())
    instances = load_suite(settings, cache, note)
    cases = plan(settings, instances, methods)
    note(
        f"{len(cases)} runs of {settings.rounds} rounds on {len(instances)} graph(s), with "
        f"{settings.seeds} seed(s) where links or starts are random. "
        f"Methods: {', '.join(method.label for method in methods)}."
    )
    records = _records(cases, cache, settings.workers, console)
    results = [Result(case, records[case.key], settings.target_gap) for case in cases]
    for text in dict.fromkeys(_remarks(results)):
        note(text)

    items = [item for name in settings.reports for item in REPORTS[name](results, settings)]
    tables = [item for item in items if isinstance(item, Table)]
    figures = {slug(item[0]): item[1] for item in items if not isinstance(item, Table)}
    return _published(Findings(settings, cache.source, notes, results, tables, figures))


def _special_tables(settings: Settings, note: Note, progress: Note) -> list[Table] | None:
    """Those of an experiment that has a protocol of its own, and no cached runs."""
    if settings.outliers is not None:
        return outlier_tables(settings, settings.outliers, note, progress)
    if settings.dense is not None:
        return dense_tables(settings, settings.dense, note, progress)
    if settings.noise is not None:
        return noise_tables(settings, settings.noise, note, progress)
    return None if settings.live is None else live_tables(settings, settings.live, note, progress)


def _published(findings: Findings) -> Findings:
    write_findings(findings)
    if findings.settings.wandb is not None:
        log_findings(findings, findings.settings.wandb)
    return findings


def _records(
    cases: Sequence[Case], cache: Cache, workers: int, console: Console
) -> dict[str, Record]:
    distinct = {case.key: case for case in cases}
    kept = (key for key, case in distinct.items() if case.method.cached)
    records = {key: Record.restored(stored) for key in kept if (stored := cache.load(key))}
    pending = [case for key, case in distinct.items() if key not in records]
    console.print(f"{len(records)} runs are cached, and {len(pending)} remain.")
    columns = *Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, disable=not console.is_terminal) as bar:
        task = bar.add_task("runs", total=len(pending))
        for done, (case, record) in enumerate(run_cases(pending, cache, workers), 1):
            records[case.key] = record
            bar.advance(task)
            if not console.is_terminal and done % (len(pending) // _PROGRESS_LINES + 1) == 0:
                console.log(f"{done}/{len(pending)} {case.instance.name}, {case.condition}")
    return records


def _remarks(results: Sequence[Result]) -> Iterator[str]:
    """Why cells are marked, and which optima are not to be trusted."""
    for run in results:
        if run.record.reason:
            yield f"{run.case.method.label} ({run.record.outcome}): {run.record.reason}"
    for name, runs in by_graph(results).items():
        optimum = runs[0].case.instance.optimum
        best = min((run.cost for run in runs if run.cost is not None), default=optimum)
        if best < optimum - _OPTIMUM_TOLERANCE * (1 + optimum):
            yield f"{name}: a run reached {best:.7g}, so {optimum:.7g} is not the optimum."
