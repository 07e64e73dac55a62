"""`deepcord-train [HYDRA OVERRIDES]`."""

import logging
import sys
import warnings

import hydra
from omegaconf import DictConfig

from deepcord.errors import InputError

_BAD_INPUT = 2
_HARMLESS_NOTICES = ("does not have many workers", "exists and is not empty", "LeafSpec")


def main() -> None:
    """Train a policy, and print its validation loss and where it was written."""
    started = False

    @hydra.main(config_path="pkg://deepcord.configs", config_name="train", version_base="1.3")
    def job(cfg: DictConfig) -> None:
        nonlocal started
        started = True
        try:
            _train_and_report(cfg)
        except InputError as error:
            print(f"error: {error}", file=sys.stderr)
            sys.exit(_BAD_INPUT)

    try:
        job()
    except SystemExit as stop:
        # Hydra has explained an override that it cannot apply, but exits as it does for a crash.
        if stop.code and not started:
            sys.exit(_BAD_INPUT)
        raise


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
