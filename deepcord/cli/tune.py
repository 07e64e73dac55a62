"""`deepcord-tune [HYDRA OVERRIDES]`."""

from omegaconf import DictConfig
from rich.console import Console

from deepcord.cli.hydra_job import run_job


def main() -> None:
    """Fit a policy's clusters or search for fixed gains, and print what was found."""
    run_job("tune", _tune_and_report)


def _tune_and_report(cfg: DictConfig) -> None:
    from deepcord.training.tuning import tune

    table, path = tune(cfg)
    Console().print(table.rich())
    print(*filter(None, [table.note, f"written: {path}"]), sep="\n")
