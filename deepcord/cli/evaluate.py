"""`deepcord-eval [HYDRA OVERRIDES]`."""

import math
import sys

from omegaconf import DictConfig
from rich.console import Console

from deepcord.cli.hydra_job import name_run, run_job
from deepcord.cli.sweep import Trial

_UNLIMITED_WIDTH = 240


def main() -> None:
    """Run an experiment, and print its tables and where they were written."""
    try:
        run_job("eval", _evaluate_and_report)
    except KeyboardInterrupt:
        sys.exit("interrupted. The same command resumes from the runs that were cached.")


def _evaluate_and_report(cfg: DictConfig) -> Trial:
    # Torch takes seconds to load, which --help and a mistyped override need not wait for.
    from deepcord.evaluation.experiment import evaluate
    from deepcord.evaluation.metrics import geometric_mean
    from deepcord.evaluation.results import by_method
    from deepcord.evaluation.runner import Outcome

    name_run(cfg.get("wandb"), str(cfg.name))
    findings = evaluate(cfg)
    console = Console(markup=False, width=None if sys.stdout.isatty() else _UNLIMITED_WIDTH)
    for table in findings.tables:
        console.print(table.rich())
        console.print(f"{table.note}\n", style="dim", highlight=False)
    print(f"results: {findings.folder}")
    if failed := sum(run.record.outcome is Outcome.FAILED for run in findings.results):
        print(f"error: {failed} runs failed. Their reasons are in runs.csv.", file=sys.stderr)
    runs = [run for run in findings.results if run.applies]
    gaps = {x: geometric_mean([run.gaps[-1] for run in y]) for x, y in by_method(runs).items()}
    cells = {f"gap, {label}": f"{gap:.2e}" for label, gap in gaps.items()}
    return Trial(geometric_mean([*gaps.values()]) if gaps else math.inf, cells, bool(failed))
