"""Every recipe on the stand-in for a GPU, and on a real one if there is one."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from recipes import HARMLESS, configure, smoke
from torch.utils import backend_registration

from deepcord import configs
from deepcord.errors import DeepCordError
from deepcord.policy.storage import load_policy
from deepcord.training import gpu_check
from deepcord.training.run import train

CAN_STAND_IN = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
pytestmark = [HARMLESS, pytest.mark.skipif(not CAN_STAND_IN, reason="this torch is too old")]

STAND_IN = Path(__file__).with_name("stand_in.py")
EXPERIMENTS = sorted(Path(configs.__file__).with_name("experiment").glob("*.yaml"))
BRIEF = (
    "data_dir=null trainer.max_epochs=1 data.batches_per_epoch=2 data.batch_size=1 "
    "model.validation.rounds=3 ~callbacks.figures +trainer.limit_val_batches=1"
)
TINY = (
    f"{BRIEF} data.poses=[30,30] data.robots=[2,3] model.rounds=6 model.synchronous_rounds=6 "
    "++data.sources.topologies.poses=[30,30] ++data.sources.submaps.poses=[30,30]"
)
RECIPES = {
    "default": f"{BRIEF} data.poses=[70,70] data.robots=[2,5] data.batch_size=4 model.rounds=16",
    "pcg": f"{TINY} model.rounds=2 model.synchronous_rounds=2 model.solver.linear_solver=pcg",
    "rejecting": f"experiment=adaptive_2_refine {TINY} data.false_share=1 data.full_share=0",
    "Sim3": f"{TINY} group=Sim3",
    **{path.stem: f"experiment={path.stem} {TINY}" for path in EXPERIMENTS},
    "noise_model": (
        "experiment=noise_model trainer.max_epochs=1 data.batches_per_epoch=4 data.batch_size=3 "
        "data.validation_batches=1 data.poses=[60,60] model.optimizer.lr=1e-2"
    ),
}


@pytest.fixture(scope="module")
def measured():
    command = [sys.executable, STAND_IN, *RECIPES.values()]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr[-3000:]
    return dict(zip(RECIPES, map(json.loads, done.stdout.splitlines()), strict=True))


@pytest.mark.parametrize("name", RECIPES)
def test_a_recipe_trains_on_the_device_as_it_does_on_the_host(name, measured, tmp_path):
    on_host = train(configure(tmp_path, "~logger", *RECIPES[name].split()))
    assert measured[name]["loss"] == pytest.approx(on_host.loss_after, rel=1e-2)


@pytest.mark.cuda
@pytest.mark.parametrize("name", RECIPES)
def test_a_recipe_trains_on_cuda_as_it_does_on_the_host(name, tmp_path):
    on_host, on_cuda = (
        train(configure(tmp_path / each, "~logger", f"trainer={each}", *RECIPES[name].split()))
        for each in ("cpu", "gpu")
    )
    assert on_cuda.loss_before == pytest.approx(on_host.loss_before, rel=1e-4)
    assert on_cuda.loss_after == pytest.approx(on_host.loss_after, rel=1e-2)


@pytest.mark.cuda
@pytest.mark.parametrize(("first", "second"), [("gpu", "cpu"), ("cpu", "gpu")])
def test_a_run_resumes_on_the_other_device(first, second, tmp_path):
    begun = train(smoke(tmp_path / "a", f"trainer={first}", "trainer.max_epochs=1"))
    ended = train(smoke(tmp_path / "b", f"trainer={second}", f"resume={begun.checkpoint}"))
    assert ended.loss_after < begun.loss_before
    assert all(weight.is_cpu for weight in load_policy(ended.policies[0]).parameters())


@pytest.mark.cuda
def test_cuda_trains_in_mixed_precision(tmp_path):
    outcome = train(smoke(tmp_path, "trainer=gpu", "+trainer.precision=bf16-mixed"))
    assert outcome.loss_after < outcome.loss_before


def test_the_gpu_check_compares_a_step_and_refuses_one_that_differs(monkeypatch):
    small = "data.batch_size=1", "model.rounds=2", "policy.width=8", "policy.layers=1"
    monkeypatch.setattr(gpu_check, "_FEW_ROUNDS", 1)
    comparison, profile = gpu_check.measure("cpu", *small)
    assert "gradients by 0.0e+00" in comparison.note and len(profile.rows) == 10
    steps = {
        name: gpu_check._Step(1.0, torch.tensor([1.0, x])) for name, x in (("a", 0), ("b", 0.1))
    }
    with pytest.raises(DeepCordError, match="does not compute what the host does"):
        gpu_check._comparison(steps, 1)


def test_a_round_of_the_default_recipe_is_cheap(measured):
    assert 0 < measured["default"]["operations"] < 2000 and 0 < measured["default"]["syncs"] <= 2
    assert measured["pcg"]["syncs"] > measured["default"]["syncs"]


def test_the_stand_in_refuses_mixing_and_counts_each_kind_of_sync():
    script = """
import pytest, torch
from stand_in import COUNTS, DEVICE, Factories, Uploads
with Uploads(), Factories():
    x = torch.ones(3, device=DEVICE)
    pytest.raises(RuntimeError, lambda: x + torch.ones(3)).match("same device")
    pytest.raises(TypeError, x.numpy)
    (2 * x).sum() + torch.ones(3).to(DEVICE, non_blocking=True)
    assert COUNTS["syncs"] == 0
    x.cpu(), x.sum().item(), x.nonzero(), x[x > 0], x[[0]], x.new_tensor([1]), bool(x.any())
    assert COUNTS["syncs"] == 7, COUNTS
"""
    subprocess.run([sys.executable, "-c", script], cwd=STAND_IN.parent, check=True)
