"""One training run, from a Hydra configuration to files."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from lightning import Callback, Trainer, seed_everything
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import WandbLogger
from omegaconf import DictConfig, OmegaConf

from deepcord.errors import InputError
from deepcord.policy.adaptive import AdaptivePolicy
from deepcord.policy.storage import FORMAT_VERSION, load_header, load_policy
from deepcord.threads import torch_threads
from deepcord.training.building import build
from deepcord.training.checkpoint import read_checkpoint
from deepcord.training.ledger import Ledger, Verdict
from deepcord.training.module import UnrolledSolver
from deepcord.training.recipe import Headings, Recipe

VALIDATION_LOSS = "val/loss"

_DOUBLE = ("64", "64-true")
_HALF = ("16-true", "bf16-true")


class Concluding(Callback):
    """A callback with work to do once the last weights have been validated."""

    def conclude(self, trainer: Trainer, module: Recipe) -> list[Path]:
        """Called on the first rank. Returns the policy files that it has written."""
        raise NotImplementedError


@dataclass(frozen=True)
class Outcome:
    """How a run went, and the files of the policy that it kept.

    Attributes:
        loss_before, loss_after: validation losses before training, and of that policy.
    """

    loss_before: float
    loss_after: float
    checkpoint: Path | None
    policies: tuple[Path, ...]
    is_first_rank: bool
    ledger: Ledger
    headings: Headings

    @property
    def verdict(self) -> Verdict:
        return self.ledger.verdict

    @property
    def gap(self) -> float:
        """The kept policy's `val/gap`. It is infinite if there is none, or if the run diverged."""
        if self.ledger.best is None or self.verdict is Verdict.DIVERGED:
            return math.inf
        return self.ledger.best.metrics["val/gap"]


def train(cfg: DictConfig) -> Outcome:
    """Train as `configs/train.yaml` describes, and write to `cfg.paths.run`."""
    with torch_threads(cfg.threads):
        try:
            return _train(cfg.copy())
        except MisconfigurationException as error:
            raise InputError(f"the trainer cannot run as it is set up: {error}") from error


def _train(cfg: DictConfig) -> Outcome:
    if not isinstance(cfg.seed, int) or not 0 <= cfg.seed < 2**32:
        raise InputError(f"seed must be an integer from 0 to 2**32 - 1, not {cfg.seed!r}.")
    # W&B reports its own errors over the network even when it is offline, and has no other switch.
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    seed_everything(cfg.seed, verbose=False)
    data, model = build(cfg.data), _build_model(cfg)
    Path(cfg.paths.run).mkdir(parents=True, exist_ok=True)
    trainer = _build_trainer(cfg, model)
    exit_code, policies = 1, []
    try:
        for logger in trainer.loggers:
            logger.log_hyperparams(cast(dict[str, Any], OmegaConf.to_container(cfg, resolve=True)))
        trainer.validate(model, data, verbose=False)
        trainer.fit(model, data, ckpt_path=cfg.resume, weights_only=True)
        if model.ledger.last is not None and model.ledger.last.steps != model.steps:
            trainer.validate(model, data, verbose=False)
        for callback in cast(Any, trainer).callbacks:
            if isinstance(callback, Concluding) and trainer.is_global_zero:
                policies += callback.conclude(trainer, model)
        exit_code = int(model.ledger.verdict is Verdict.DIVERGED)
    finally:
        for logger in trainer.loggers if trainer.is_global_zero else ():
            logger.save()
            # An unfinished run would be reused by the next trial of a sweep.
            if isinstance(logger, WandbLogger):
                logger.experiment.finish(exit_code)
    return _outcome(trainer, model, policies)


def _build_model(cfg: DictConfig) -> Recipe:
    if "policy" in cfg.model:
        return _build_solver(cfg)
    if cfg.weights is not None:
        raise InputError("weights= names a policy, and this recipe trains none. Use resume=.")
    return cast(Recipe, build(cfg.model))


def _build_solver(cfg: DictConfig) -> UnrolledSolver:
    if cfg.resume is None:
        return _with_weights(build(cfg.model), cfg.weights)
    checkpoint = read_checkpoint(cfg.resume)
    if load_header(cfg.resume)["version"] < FORMAT_VERSION:
        # The recipes have changed their networks since then.
        former = load_policy(cfg.resume).config
        cfg.policy.update({key: former[key] for key in former.keys() & cfg.policy.keys()})
    # Building imports the policy's class, which opening its file never does.
    model = build(cfg.model)
    stored = load_policy(cfg.resume).config
    if stored != model.policy.config:
        raise InputError(
            f"{cfg.resume} holds the policy {stored}, not {model.policy.config}. Resume with the "
            "overrides of the first run, and set any key of policy that still differs."
        )
    model.resume(checkpoint)
    return model


def _with_weights(model: UnrolledSolver, source: str | None) -> UnrolledSolver:
    if source is not None:
        first = load_policy(str(source))
        if isinstance(first, AdaptivePolicy) and model.policy.config.get("reads_cycle"):
            first = first.reading_cycle()
        if (type(first), first.config) != (type(model.policy), model.policy.config):
            raise InputError(
                f"weights={source} is a {type(first).__name__} with {first.config}, and this run "
                f"trains a {type(model.policy).__name__} with {model.policy.config}. "
                "Choose the policy or the experiment that made it."
            )
        model.policy.load_state_dict(first.state_dict())
    return model


def _build_trainer(cfg: DictConfig, model: Recipe) -> Trainer:
    # The data module shares each batch among the ranks itself, and draws new graphs every epoch.
    settings = {"use_distributed_sampler": False, "reload_dataloaders_every_n_epochs": 1}
    precision = str(cfg.trainer.get("precision"))
    if precision in _HALF:
        raise InputError(
            f"trainer.precision={precision} would round the geometry, which needs float64. "
            "Use 32-true, 64-true or bf16-mixed, which apply to the network alone."
        )
    if precision in _DOUBLE:
        # Lightning would also cast every batch, and cannot, since episodes are frozen.
        model.double()
        cfg.trainer.precision = "32-true"
    callbacks = [build(callback) for callback in cfg.callbacks.values() if callback]
    if cfg.trainer.get("limit_val_batches") == 0:
        callbacks = [each for each in callbacks if not _watches_validation(each)]
    logger = build(cfg.logger) if cfg.get("logger") else False
    return build(cfg.trainer, logger=logger, callbacks=callbacks, **settings)


def _watches_validation(callback: Callback) -> bool:
    watcher = isinstance(callback, EarlyStopping | ModelCheckpoint)
    return watcher and str(cast(Any, callback).monitor).startswith("val/")


def _outcome(trainer: Trainer, model: Recipe, policies: list[Path]) -> Outcome:
    ledger, saver = model.ledger, trainer.checkpoint_callback
    before, after = (
        math.nan if each is None else each.metrics[VALIDATION_LOSS]
        for each in (ledger.first, ledger.best or ledger.last)
    )
    saved = isinstance(saver, ModelCheckpoint) and saver.best_model_path
    checkpoint = Path(saved) if saved else None
    first_rank = trainer.is_global_zero
    return Outcome(before, after, checkpoint, tuple(policies), first_rank, ledger, model.headings)
