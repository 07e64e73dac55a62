"""Training configurations for tests."""

import pytest
from hydra import compose, initialize_config_module

HARMLESS = pytest.mark.filterwarnings(
    "ignore:.*(many workers|is not empty|dirpath has changed|LeafSpec)"
)


def configure(folder, *overrides):
    with initialize_config_module("deepcord.configs", version_base="1.3"):
        return compose("train", [f"paths.run={folder}", f"paths.outputs={folder}", *overrides])


def smoke(folder, *overrides):
    return configure(folder, "experiment=smoke", "~logger", "~callbacks.figures", *overrides)
