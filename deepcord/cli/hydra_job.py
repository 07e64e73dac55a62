"""What `deepcord-train` and `deepcord-eval` share."""

import sys
from collections.abc import Callable

import hydra
from omegaconf import DictConfig

from deepcord.errors import InputError

_BAD_INPUT = 2


def run_job(config_name: str, work: Callable[[DictConfig], None]) -> None:
    """Call `work` with the command line's configuration. Bad input exits with status 2."""
    started = False

    @hydra.main(config_path="pkg://deepcord.configs", config_name=config_name, version_base="1.3")
    def job(cfg: DictConfig) -> None:
        from deepcord.cli.compilation import announcing_compilation

        nonlocal started
        started = True
        try:
            with announcing_compilation():
                work(cfg)
        except (InputError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            sys.exit(_BAD_INPUT if isinstance(error, InputError) else 1)

    try:
        job()
    except SystemExit as stop:
        # Hydra has explained an override that it cannot apply, but exits as it does for a crash.
        if stop.code and not started:
            sys.exit(_BAD_INPUT)
        raise
