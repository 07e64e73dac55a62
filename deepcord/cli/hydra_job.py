"""What `deepcord-train`, `deepcord-eval` and `deepcord-tune` share."""

import logging
import math
import os
import sys
from collections.abc import Callable
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from deepcord.cli.sweep import Trial, TrialsFailed, record
from deepcord.errors import InputError

Work = Callable[[DictConfig], Trial | None]
"""It gives None in a process that only helps, such as a rank beyond the first."""

_BAD_INPUT = 2
_log = logging.getLogger(__name__)


def run_job(config_name: str, work: Work) -> None:
    """Call `work` with the command line's configuration. Bad input exits with status 2."""
    # Ray runs any code that reaches its ports, and on Linux only this keeps them on loopback.
    os.environ.setdefault("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
    started = False

    @hydra.main(config_path="pkg://deepcord.configs", config_name=config_name, version_base="1.3")
    def job(cfg: DictConfig) -> float | None:
        from deepcord.cli.kernel_events import announcing_compilation

        nonlocal started
        started = True
        with announcing_compilation():
            if _is_sweep():
                return _as_trial(work, cfg)
            _alone(work, cfg)
            return None

    try:
        job()
    except SystemExit as stop:
        # Hydra has explained an override that it cannot apply, but exits as it does for a crash.
        if stop.code and not (started or isinstance(stop, TrialsFailed)):
            sys.exit(_BAD_INPUT)
        raise


def name_run(options: DictConfig | None, subject: str) -> None:
    """Give W&B's `options` the name and group that they lack. A sweep's trials are one group."""
    folder = Path(HydraConfig.get().runtime.output_dir)
    name, group = f"{subject} {folder.name}", subject
    if _is_sweep():
        group = f"{subject} {Path(HydraConfig.get().sweep.dir).name}"
        name = f"{group} #{HydraConfig.get().job.num}"
    for key, value in {"name": name, "group": group}.items():
        if options is not None and key in options and options[key] is None:
            options[key] = value


def _is_sweep() -> bool:
    return HydraConfig.get().mode == RunMode.MULTIRUN


def _alone(work: Work, cfg: DictConfig) -> None:
    try:
        trial = work(cfg)
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(_BAD_INPUT if isinstance(error, InputError) else 1)
    if trial is not None and trial.failed:
        sys.exit(1)


def _as_trial(work: Work, cfg: DictConfig) -> float:
    try:
        trial = work(cfg)
    except Exception as error:  # One trial's failure must not cost the hours of the others.
        _log.error(f"error: {error}", exc_info=not isinstance(error, InputError))
        reason = str(error).partition("\n")[0]
        trial = Trial(math.inf, {"verdict": f"failed: {reason}"}, failed=True)
    # W&B's service writes a run in its own time, and a launcher may kill it along with the trial.
    if wandb := sys.modules.get("wandb"):
        wandb.teardown()
    if trial is None:
        return math.inf
    record(trial)
    return trial.metric
