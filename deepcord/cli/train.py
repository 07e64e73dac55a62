"""`deepcord-train [HYDRA OVERRIDES]`."""

import logging
import warnings

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig
from rich.console import Console

from deepcord.cli.hydra_job import name_run, run_job
from deepcord.cli.sweep import Trial

_HARMLESS_NOTICES = (
    "does not have many workers",
    "exists and is not empty",
    "LeafSpec",
    "all_gather is deprecated",
)


def main() -> None:
    """Train a policy, and print how it compares and where it was written."""
    run_job("train", _train_and_report)


def _train_and_report(cfg: DictConfig) -> Trial | None:
    # Lightning takes seconds to load, which --help and a mistyped override need not wait for.
    from deepcord.training.ledger import Verdict
    from deepcord.training.run import train
    from deepcord.training.summary import closing_lines, gap_table, ranking_row

    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    for notice in _HARMLESS_NOTICES:
        warnings.filterwarnings("ignore", message=f".*{notice}")
    chosen = HydraConfig.get().runtime.choices
    name_run(cfg.get("logger"), chosen["experiment"] or chosen["policy"])
    outcome = train(cfg)
    if not outcome.is_first_rank:
        return None
    if table := gap_table(outcome):
        Console().print(table.rich())
    print(*closing_lines(outcome, cfg.paths.latest), sep="\n")
    return Trial(outcome.gap, ranking_row(outcome), failed=outcome.verdict is Verdict.DIVERGED)
