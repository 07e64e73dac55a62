"""`deepcord-tune [HYDRA OVERRIDES]`."""

import math

from omegaconf import DictConfig
from rich.console import Console

from deepcord.cli.hydra_job import run_job
from deepcord.cli.sweep import Trial


def main() -> None:
    """Fit a policy's clusters or search for fixed gains, and print what was found."""
    run_job("tune", _tune_and_report)


def _tune_and_report(cfg: DictConfig) -> Trial:
    from deepcord.training.tuning import tune

    table, path = tune(cfg)
    Console().print(table.rich())
    print(*filter(None, [table.note, f"written: {path}"]), sep="\n")
    return Trial(math.inf, {"written": str(path)})
