import json
import sys
from fractions import Fraction

import pytest
import torch
from safetensors.torch import save_file

from deepcord.errors import InputError
from deepcord.policy import Policy, storage
from deepcord.policy.gps import GpsPolicy
from deepcord.policy.storage import HEADER_KEY, load_card, load_policy, policy_header, save_policy
from deepcord.training.checkpoint import read_checkpoint


@pytest.fixture
def policy():
    return GpsPolicy("SL4", width=8, layers=1, heads=2, anchored=True)


def test_round_trip(policy, tmp_path):
    path = tmp_path / "new" / "policy.safetensors"
    save_policy(policy, path, {"steps": 3})
    generator = torch.get_rng_state()
    loaded = load_policy(path)
    assert torch.equal(generator, torch.get_rng_state())
    assert loaded.config == policy.config and not loaded.training
    torch.testing.assert_close(loaded.state_dict(), policy.state_dict(), atol=0, rtol=0)
    assert load_card(path) == {"steps": 3}
    assert list(path.parent.iterdir()) == [path]


def test_names_resolve_to_shipped_weights(policy, tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "WEIGHTS", tmp_path)
    save_policy(policy, tmp_path / "tiny.safetensors")
    assert load_policy("tiny").config == policy.config
    with pytest.raises(InputError, match="shipped policies are tiny"):
        load_policy("huge")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 4}, "format 4"),
        ({"levels": 3}, "do not fit"),
        ({"kind": "other"}, "kind 'other'"),
        ({"config": {"width": 16}}, "do not fit"),
        ({"config": {"colour": 1}}, "do not fit"),
    ],
)
def test_a_wrong_header_is_explained(policy, tmp_path, change, message):
    header = json.dumps(json.loads(policy_header(policy)) | change)
    save_file(policy.state_dict(), tmp_path / "file", {HEADER_KEY: header})
    with pytest.raises(InputError, match=message):
        load_policy(tmp_path / "file")


@pytest.mark.parametrize(
    "write",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_text("VERTEX_SE2 0 0 0 0\n"),
        lambda path: path.write_bytes(b"PK\x03\x04 cut short"),
        lambda path: save_file({"weight": torch.ones(1)}, path),
        lambda path: torch.save({"state_dict": {}}, path),
    ],
)
@pytest.mark.parametrize("name", ["file", "file.ckpt"])
def test_other_files_are_refused(tmp_path, write, name):
    write(tmp_path / name)
    with pytest.raises(InputError, match="not a DeepCORD policy"):
        load_policy(tmp_path / name)


def test_a_checkpoint_may_hold_only_plain_data(policy, tmp_path):
    state = {f"policy.{name}": value for name, value in policy.state_dict().items()}
    checkpoint = {"state_dict": state, HEADER_KEY: policy_header(policy)}
    torch.save(checkpoint, tmp_path / "plain.ckpt")
    torch.save({**checkpoint, "object": Fraction(1, 2)}, tmp_path / "object.ckpt")
    assert load_policy(tmp_path / "plain.ckpt").config == policy.config
    with pytest.raises(InputError, match="not a DeepCORD policy"):
        load_policy(tmp_path / "object.ckpt")


@pytest.mark.parametrize("name", ["policy.safetensors", "policy", "last.ckpt.safetensors"])
@pytest.mark.parametrize("read", [load_policy, load_card, read_checkpoint])
def test_only_a_file_named_as_a_checkpoint_is_unpickled(policy, tmp_path, monkeypatch, name, read):
    state = {f"policy.{name}": value for name, value in policy.state_dict().items()}
    torch.save({"state_dict": state, HEADER_KEY: policy_header(policy)}, tmp_path / name)
    unpickled = []
    monkeypatch.setattr(torch, "load", lambda path, **_: unpickled.append(path))
    with pytest.raises(InputError, match=r"\.ckpt file"):
        read(tmp_path / name)
    assert unpickled == []


def test_a_policy_file_under_a_checkpoints_name_opens_and_cannot_be_resumed(policy, tmp_path):
    save_policy(policy, tmp_path / "policy.ckpt")
    assert load_policy(tmp_path / "policy.ckpt").config == policy.config
    with pytest.raises(InputError, match=r"last\.ckpt"):
        read_checkpoint(tmp_path / "policy.ckpt")


def test_lost_weights_and_bad_paths_are_refused(policy, tmp_path):
    torch.nn.init.constant_(policy.network.output.bias, torch.nan)
    save_policy(policy, tmp_path / "file")
    with pytest.raises(InputError, match="NaN"):
        load_policy(tmp_path / "file")
    with pytest.raises(InputError, match="not a folder"):
        save_policy(policy, tmp_path / "file" / "below")


class Mine(Policy):
    def __init__(self, sizes, activation="tanh", *, lazy=False, **more):
        super().__init__()
        self.layer = self.again = torch.nn.LazyLinear(1) if lazy else torch.nn.Linear(*sizes)


def test_a_class_of_ones_own_is_stored_with_all_its_arguments(tmp_path):
    save_policy(mine := Mine((3, 2), colour="red"), tmp_path / "file")
    loaded = load_policy(tmp_path / "file")
    assert type(loaded) is Mine and loaded.again.weight.equal(mine.layer.weight)
    assert loaded.config == {"sizes": [3, 2], "activation": "tanh", "lazy": False, "colour": "red"}


@pytest.mark.parametrize(
    ("options", "advice"), [({"activation": torch.tanh}, "only numbers"), ({"lazy": True}, "-1")]
)
def test_a_policy_that_cannot_be_stored_gets_advice(options, advice, tmp_path):
    with pytest.raises(InputError, match=f"cannot be stored.*{advice}"):
        save_policy(Mine((3, 2), **options), tmp_path / "file")


def test_a_file_imports_a_class_only_through_an_entry_point(tmp_path, monkeypatch):
    (tmp_path / "theirs.py").write_text("import deepcord\nclass Theirs(deepcord.Policy): ...")
    header = json.dumps({"version": 3, "kind": "theirs.Theirs", "config": {}})
    save_file({}, tmp_path / "file", {HEADER_KEY: header})
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match=r"entry point of the group deepcord\.policies"):
        load_policy(tmp_path / "file")
    assert "theirs" not in sys.modules
    (installed := tmp_path / "site" / "theirs-1.dist-info").mkdir(parents=True)
    (installed / "METADATA").write_text("Name: theirs")
    (installed / "entry_points.txt").write_text("[deepcord.policies]\nshort = theirs:Theirs")
    monkeypatch.syspath_prepend(installed.parent)
    assert json.loads(policy_header(load_policy(tmp_path / "file")))["kind"] == "short"
