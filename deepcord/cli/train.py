"""`deepcord-train [HYDRA OVERRIDES]`."""

import logging
import warnings

from omegaconf import DictConfig

from deepcord.cli.hydra_job import run_job

_HARMLESS_NOTICES = ("does not have many workers", "exists and is not empty", "LeafSpec")


def main() -> None:
    """Train a policy, and print its validation loss and where it was written."""
    run_job("train", _train_and_report)


def _train_and_report(cfg: DictConfig) -> None:
    # Lightning takes seconds to load, which --help and a mistyped override need not wait for.
    from deepcord.training.run import train

    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    for notice in _HARMLESS_NOTICES:
        warnings.filterwarnings("ignore", message=f".*{notice}")
    outcome = train(cfg)
    if not outcome.is_first_rank:
        return
    print(f"validation loss: {outcome.loss_before:.4g} before, {outcome.loss_after:.4g} after")
    if outcome.checkpoint is not None:
        print(f"checkpoint: {outcome.checkpoint}")
    for path in outcome.policies:
        print(f"policy: {path}")
