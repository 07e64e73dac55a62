"""Every test runs offline and on one thread."""

import os
from pathlib import Path

import pytest

# The libraries read these on import, and the processes that tests start inherit them.
os.environ.update(
    WANDB_MODE="offline",
    WANDB_ERROR_REPORTING="false",
    WANDB_SILENT="true",
    OMP_NUM_THREADS="1",
    MKL_NUM_THREADS="1",
    OPENBLAS_NUM_THREADS="1",
)


def pytest_collection_modifyitems(items):
    """The slow files go first, so that quick ones fill the end and no worker idles."""
    items.sort(key=lambda item: item.path.parent.name not in ("training", "deployment"))


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not pytest.importorskip("torch").cuda.is_available():
        pytest.skip("there is no CUDA device")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data sets. A test that asks for it is skipped where there is none."""
    folder = os.environ.get("DEEPCORD_DATA")
    if not folder:
        pytest.skip("DEEPCORD_DATA is not set")
    if not Path(folder).is_dir():
        pytest.fail(f"DEEPCORD_DATA names {folder}, which is not a folder")
    return Path(folder).resolve()
