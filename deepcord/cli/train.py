"""`deepcord-train [HYDRA OVERRIDES]`."""

import logging
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig
from rich.console import Console

from deepcord.cli.hydra_job import run_job

if TYPE_CHECKING:
    from deepcord.training.run import Outcome

_HARMLESS_NOTICES = (
    "does not have many workers",
    "exists and is not empty",
    "LeafSpec",
    "all_gather is deprecated",
)
_DIVERGED = 1


def main() -> None:
    """Train a policy, and print how it compares and where it was written."""
    trials: list[tuple[DictConfig, Outcome]] = []
    run_job("train", partial(_train_and_report, trials))
    if trials and trials[0][0].mode == RunMode.MULTIRUN:
        _report_sweep(trials)
    if any(outcome.verdict == "diverged" for _, outcome in trials):
        sys.exit(_DIVERGED)


def _train_and_report(trials: list[tuple[DictConfig, "Outcome"]], cfg: DictConfig) -> None:
    # Lightning takes seconds to load, which --help and a mistyped override need not wait for.
    from deepcord.training.run import train
    from deepcord.training.summary import closing_lines, gap_table

    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    for notice in _HARMLESS_NOTICES:
        warnings.filterwarnings("ignore", message=f".*{notice}")
    outcome = train(cfg)
    if not outcome.is_first_rank:
        return
    if table := gap_table(outcome):
        Console().print(table.rich())
    print(*closing_lines(outcome, cfg.paths.latest), sep="\n")
    trials.append((HydraConfig.get(), outcome))  # type: ignore[arg-type]


def _report_sweep(trials: list[tuple[DictConfig, "Outcome"]]) -> None:
    from deepcord.io.atomic import write_files
    from deepcord.training.summary import ranking

    shared = set.intersection(*(set(hydra.overrides.task) for hydra, _ in trials))
    named = {}
    for hydra, outcome in trials:
        own = [override for override in hydra.overrides.task if override not in shared]
        named[" ".join([f"{hydra.job.num}:", *own])] = outcome
    table, path = ranking(named), Path(trials[0][0].runtime.output_dir).parent / "ranking.md"
    Console().print(table.rich())
    write_files({path: [table.markdown()]})
    print(f"ranking: {path}")
