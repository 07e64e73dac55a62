"""`deepcord-eval [HYDRA OVERRIDES]`."""

import sys

import hydra
from omegaconf import DictConfig
from rich.console import Console

from deepcord.errors import InputError

_BAD_INPUT = 2
_UNLIMITED_WIDTH = 240


def main() -> None:
    """Run an experiment, and print its tables and where they were written."""
    started = False

    @hydra.main(config_path="pkg://deepcord.configs", config_name="eval", version_base="1.3")
    def job(cfg: DictConfig) -> None:
        nonlocal started
        started = True
        try:
            _evaluate_and_report(cfg)
        except (InputError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            sys.exit(_BAD_INPUT if isinstance(error, InputError) else 1)
        except KeyboardInterrupt:
            sys.exit("interrupted. The same command resumes from the runs that were cached.")

    try:
        job()
    except SystemExit as stop:
        # Hydra has explained an override that it cannot apply, but exits as it does for a crash.
        if stop.code and not started:
            sys.exit(_BAD_INPUT)
        raise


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
