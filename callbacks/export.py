"""Keep the best policy so far in the portable format, with its model card."""

import shlex
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, cast

import wandb
from hydra.core.hydra_config import HydraConfig
from lightning import LightningModule, Trainer
from lightning.pytorch.loggers import WandbLogger

from deepcord.io.atomic import write_bytes
from deepcord.noise.network import network_bytes
from deepcord.policy.storage import load_card, save_policy
from deepcord.training.ledger import Validation, Verdict
from deepcord.training.recipe import Recipe
from deepcord.training.run import Concluding

# A policy file is passed around, and these say only where things lay on one machine.
_LOCAL_KEYS = ("root", "folder")
_LOCAL_OVERRIDES = ("paths.", "data_dir=", "data.folder=", "resume=", "weights=")


class ExportPolicy(Concluding):
    """Writes the policy to the first of `paths` whenever `monitor` is the lowest of the run.

    The other paths get it at the end, and only if the run has improved on its start. `card` is
    stored with it, together with the command, the sources' actual shares, the processor time and
    the validation figures, and the card of the `weights` that the run started from. A W&B run
    gets the file as an artifact.
    """

    def __init__(
        self,
        paths: Sequence[str | None],
        monitor: str,
        card: Mapping[str, Any] | None = None,
        weights: str | None = None,
    ) -> None:
        self._own = [Path(path) for path in paths[:1] if path is not None]
        self._shared = [Path(path) for path in paths[1:] if path is not None]
        self._monitor = monitor
        self._card = _portable(card or {})
        if weights is not None:
            self._card["started_from"] = load_card(str(weights))
        self._written: Validation | None = None
        self._clock_at_start, self._earlier_seconds, self._ranks = time.process_time(), 0.0, 1

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        cast(Recipe, module).ledger.monitor = self._monitor
        self._ranks = trainer.world_size
        if HydraConfig.initialized():
            overrides = HydraConfig.get().overrides.task
            kept = [each for each in overrides if not each.startswith(_LOCAL_OVERRIDES)]
            self._card["command"] = shlex.join(["deepcord-train", *kept])
        if mixture := getattr(cast(Any, trainer).datamodule, "mixture", None):
            self._card["sources"] = mixture.shares

    def state_dict(self) -> dict[str, Any]:
        # The ranks have equal shares of the work, so this one's time stands for each.
        seconds = self._ranks * (time.process_time() - self._clock_at_start)
        return {"processor_seconds": self._earlier_seconds + seconds}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._earlier_seconds = state_dict["processor_seconds"]

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        module = cast(Recipe, module)
        if trainer.is_global_zero and module.ledger.best is not self._written:
            self._written = module.ledger.best
            self._write(module, self._own)

    def conclude(self, trainer: Trainer, module: Recipe) -> list[Path]:
        ledger = module.ledger
        policy = module.kept()
        usable = ledger.best or ledger.verdict is not Verdict.DIVERGED
        if not (usable and all(weight.isfinite().all() for weight in policy.parameters())):
            return []
        paths = self._own + (self._shared if ledger.verdict is Verdict.IMPROVED else [])
        self._write(module, paths)
        for logger in trainer.loggers:
            if isinstance(logger, WandbLogger):
                run = logger.experiment
                run.summary.update({"verdict": ledger.verdict.value, "gaps": _gaps(module)})
                if ledger.best is not None:
                    run.summary["best_gap"] = ledger.best.metrics["val/gap"]
                if paths and not run.disabled:
                    artifact = wandb.Artifact(f"policy-{run.id}", type="model")
                    # W&B would otherwise keep copies in the user's home.
                    artifact.add_file(str(paths[0]), skip_cache=True, policy="immutable")
                    run.log_artifact(artifact)
        return paths

    def _write(self, module: Recipe, paths: Sequence[Path]) -> None:
        first, best = module.ledger.first, module.ledger.best
        card = {
            **self._card,
            **self.state_dict(),
            "steps": module.steps if best is None else best.steps,
            "steps_of_run": module.steps,
            "validation_before": {} if first is None else first.metrics,
            "validation": {} if best is None else best.metrics,
            "gaps": _gaps(module),
        }
        for path in paths:
            self._save(module.kept(), path, card)

    def _save(self, trained: Any, path: Path, card: Mapping[str, Any]) -> None:
        save_policy(trained, path, card)


class ExportNoiseNetwork(ExportPolicy):
    """The same for the network that `--noise` takes."""

    def _save(self, trained: Any, path: Path, card: Mapping[str, Any]) -> None:
        write_bytes({path: [network_bytes(trained, card)]})


def _gaps(module: Recipe) -> dict[str, Any]:
    ledger = module.ledger
    policy = {} if ledger.best is None else ledger.best.standings
    solvers = {"fixed": ledger.fixed, "untrained": ledger.untrained, "policy": policy}
    return {
        name: {links: asdict(standing) for links, standing in standings.items()}
        for name, standings in solvers.items()
    }


def _portable(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key: _portable(value) if isinstance(value, Mapping) else value
        for key, value in settings.items()
        if key not in _LOCAL_KEYS
    }
