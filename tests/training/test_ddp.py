"""Two real gloo processes on loopback, against one process."""

import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import torch
from hydra import compose, initialize_config_module
from recipes import HARMLESS

from deepcord.policy.storage import load_policy
from deepcord.training.run import train

pytestmark = HARMLESS

# Adam and clipping would hide a gradient of the wrong scale.
PLAIN_DESCENT = [
    "experiment=smoke",
    "model.optimizer._target_=torch.optim.SGD",
    "trainer.gradient_clip_val=null",
    "trainer.max_epochs=1",
    "model/loss=paper",
    "data.sources.varied.weight=0",
    "data.starts.chordal=0",
    "data.weight_scales=[1,1]",
    "data.batches_per_epoch=2",
]


def weights(folder):
    return torch.cat([w.detach().flatten() for w in load_policy(folder / "last.ckpt").parameters()])


def one_process(folder, *overrides):
    settings = [*PLAIN_DESCENT, f"paths.run={folder}", "~logger", "~callbacks.figures", *overrides]
    with initialize_config_module("deepcord.configs", version_base="1.3"):
        train(compose("train", settings))
    return weights(folder)


def two_processes(folder, *overrides, nodes=1):
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    environment = os.environ | {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
        "GLOO_SOCKET_IFNAME": loopback,
        "PYTHONPATH": str(Path(__file__).parent),
    }
    command = [Path(sys.executable).with_name("deepcord-train"), *PLAIN_DESCENT, *overrides]
    command += ["trainer=ddp" if nodes == 1 else "trainer=nodes", "trainer.accelerator=cpu"]
    command += [f"trainer.devices={2 // nodes}", f"hydra.run.dir={folder}"]
    launch = partial(subprocess.run, command, check=True, timeout=600)
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda x: launch(env=environment | {"NODE_RANK": str(x)}), range(nodes)))
    return weights(folder)


def assert_same_update(actual, expected, folder):
    start = one_process(folder / "start", "model.optimizer.lr=0")
    assert (expected - start).norm() > 1e-3
    assert (actual - expected).norm() < 1e-3 * (expected - start).norm()


def test_two_nodes_make_the_update_of_one_in_one_wandb_run(tmp_path):
    shared = two_processes(tmp_path / "two", "model.optimizer.lr=1e-3", nodes=2)
    assert_same_update(shared, one_process(tmp_path / "one", "model.optimizer.lr=1e-3"), tmp_path)
    assert len(list(tmp_path.glob("two/wandb/offline-run-*"))) == 1
    assert len(list(tmp_path.glob("two/figures/*/profiles.png"))) == 1


def test_a_lost_rollout_on_one_rank_counts_as_no_gradient(tmp_path):
    source = "data.sources.topologies._target_=lost_on_one_rank.LostOnSecondRank"
    quiet = "~logger", "~callbacks.figures"
    shared = two_processes(tmp_path / "two", source, "model.optimizer.lr=2e-3", *quiet)
    # What is left is the first graph of each batch, averaged with zero.
    first = one_process(tmp_path / "one", "data.batch_size=1", "model.optimizer.lr=1e-3")
    assert_same_update(shared, first, tmp_path)
