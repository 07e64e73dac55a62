"""`deepcord-eval [HYDRA OVERRIDES]`."""

import sys

from omegaconf import DictConfig
from rich.console import Console

from deepcord.cli.hydra_job import run_job

_UNLIMITED_WIDTH = 240


def main() -> None:
    """Run an experiment, and print its tables and where they were written."""
    try:
        run_job("eval", _evaluate_and_report)
    except KeyboardInterrupt:
        sys.exit("interrupted. The same command resumes from the runs that were cached.")


def _evaluate_and_report(cfg: DictConfig) -> None:
    # Torch takes seconds to load, which --help and a mistyped override need not wait for.
    from deepcord.evaluation.experiment import evaluate
    from deepcord.evaluation.runner import Outcome

    findings = evaluate(cfg)
    console = Console(markup=False, width=None if sys.stdout.isatty() else _UNLIMITED_WIDTH)
    for table in findings.tables:
        console.print(table.rich())
        console.print(f"{table.note}\n", style="dim", highlight=False)
    print(f"results: {findings.folder}")
    if failed := sum(run.record.outcome is Outcome.FAILED for run in findings.results):
        sys.exit(f"error: {failed} runs failed. Their reasons are in runs.csv.")
