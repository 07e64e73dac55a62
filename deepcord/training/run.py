"""One training run, from a Hydra configuration to files."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from hydra.errors import InstantiationException
from hydra.utils import instantiate
from lightning import Trainer, seed_everything
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import WandbLogger
from omegaconf import DictConfig, OmegaConf

from deepcord.errors import InputError
from deepcord.policy.storage import load_policy
from deepcord.threads import torch_threads

VALIDATION_LOSS = "val/loss"


@dataclass(frozen=True)
class Outcome:
    """Validation losses before training and at its best, and the files of that best policy."""

    loss_before: float
    loss_after: float
    checkpoint: Path | None
    policies: tuple[Path, ...]
    is_first_rank: bool


def train(cfg: DictConfig) -> Outcome:
    """Train as `configs/train.yaml` describes, and write to `cfg.paths.run`."""
    with torch_threads(cfg.threads):
        return _train(cfg)


def _train(cfg: DictConfig) -> Outcome:
    if not isinstance(cfg.seed, int) or not 0 <= cfg.seed < 2**32:
        raise InputError(f"seed must be an integer from 0 to 2**32 - 1, not {cfg.seed!r}.")
    # W&B reports its own errors over the network even when it is offline, and has no other switch.
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    seed_everything(cfg.seed, verbose=False)
    data, model = _build(cfg.data), _build(cfg.model)
    if cfg.resume is not None:
        _restore_policy(model.policy, cfg.resume)
    Path(cfg.paths.run).mkdir(parents=True, exist_ok=True)
    logger = _build(cfg.logger) if cfg.get("logger") else None
    callbacks = [_build(callback) for callback in cfg.callbacks.values() if callback]
    # The data module shares each batch among the ranks itself, and draws new graphs every epoch.
    trainer: Trainer = _build(
        cfg.trainer,
        logger=logger or False,
        callbacks=callbacks,
        use_distributed_sampler=False,
        reload_dataloaders_every_n_epochs=1,
    )
    exit_code = 1
    try:
        if logger:
            logger.log_hyperparams(cast(dict[str, Any], OmegaConf.to_container(cfg, resolve=True)))
        untrained = trainer.validate(model, data, verbose=False)
        before = untrained[0][VALIDATION_LOSS] if untrained else math.nan
        trainer.fit(model, data, ckpt_path=cfg.resume, weights_only=True)
        exit_code = 0
    finally:
        # An unfinished run would be reused by the next trial of a sweep.
        if isinstance(logger, WandbLogger) and trainer.is_global_zero:
            logger.experiment.finish(exit_code)
    return _outcome(trainer, before, [cfg.paths.policy, cfg.paths.latest])


def _build(node: DictConfig, **arguments: Any) -> Any:
    try:
        return instantiate(node, _convert_="all", _partial_=True)(**arguments)
    except (InstantiationException, TypeError, ValueError) as error:
        cause = error.__cause__ if isinstance(error, InstantiationException) else error
        if isinstance(cause, InputError):
            raise cause from None
        raise InputError(f"cannot build {node.get('_target_')}: {cause or error}") from error


def _restore_policy(policy: Any, checkpoint: str) -> None:
    """Load the weights now, so that a mismatch is told early and `loss_before` is theirs."""
    if Path(checkpoint).suffix != ".ckpt":
        raise InputError(f"resume needs a .ckpt file, such as a run's last.ckpt, not {checkpoint}.")
    stored = load_policy(checkpoint)
    if stored.config != policy.config:
        raise InputError(
            f"{checkpoint} holds the policy {stored.config}, not {policy.config}. "
            "Resume with the overrides of the first run."
        )
    policy.load_state_dict(stored.state_dict())


def _outcome(trainer: Trainer, before: float, policies: list[str | None]) -> Outcome:
    saver = trainer.checkpoint_callback
    after, checkpoint = trainer.callback_metrics.get(VALIDATION_LOSS, before), None
    if isinstance(saver, ModelCheckpoint) and saver.best_model_score is not None:
        after, checkpoint = saver.best_model_score, Path(saver.best_model_path)
    paths = tuple(Path(path) for path in policies if path is not None)
    written = paths if paths and paths[0].is_file() else ()
    return Outcome(before, float(after), checkpoint, written, trainer.is_global_zero)
