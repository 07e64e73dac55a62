"""Key files, and the flags that let a robot go beyond loopback. No test here opens a session."""

import stat

import pytest

import deepcord
from deepcord import InputError
from deepcord.cli import build_parser, main
from deepcord.cli.network import network_of
from deepcord.deployment import transport
from deepcord.deployment.endpoints import Seat
from deepcord.deployment.key_file import read_key_file

TEXT = "32 bytes, the same for the team."


def test_keygen_makes_a_private_new_secret_and_never_overwrites(tmp_path, capsys):
    first, second, link = (tmp_path / name for name in ("first", "second", "link"))
    assert main(["keygen", str(first)]) == main(["keygen", str(second)]) == 0
    secret = first.read_bytes()
    assert stat.S_IMODE(first.stat().st_mode) == 0o600
    assert read_key_file(first) == secret != read_key_file(second) and len(secret) == 64
    link.symlink_to(tmp_path / "elsewhere")
    for path in (first, link, tmp_path, tmp_path / "no folder" / "key"):
        assert main(["keygen", str(path)]) == 2
    assert first.read_bytes() == secret and not link.exists()
    assert secret.decode() not in "".join(capsys.readouterr())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("ending", ["", "\n", " \r\n\r\n"])
def test_a_key_file_is_read_however_it_was_saved(tmp_path, encoding, ending):
    (path := tmp_path / "key").write_bytes((TEXT + ending).encode(encoding))
    assert read_key_file(path) == TEXT.encode()


def test_a_binary_key_file_is_taken_whole(tmp_path):
    (path := tmp_path / "key").write_bytes(secret := b" " + bytes(range(200, 230)) + b"\n")
    assert read_key_file(path) == secret


@pytest.mark.parametrize("content", [None, b"", b"hunter2" + b"\n" * 20, b"hunter2" * 1000])
def test_an_unusable_key_file_is_refused_and_not_shown(tmp_path_factory, content):
    path = tmp_path_factory.mktemp("keys") / ("hunter2" if content is None else "key")
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(InputError, match="deepcord keygen") as refusal:
        read_key_file(path)
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize("command", ["agent", "robot"])
def test_beyond_loopback_a_command_needs_a_secret_or_insecure(
    command, tmp_path, monkeypatch, capsys
):
    pytest.importorskip("zenoh")
    monkeypatch.setattr(transport, "Transport", lambda *_: pytest.fail("it was not refused"))
    share = deepcord.split(deepcord.generate("grid", poses=27, robots=2), tmp_path)[0]
    words = [command, str(share) if command == "agent" else "a", "--listen=tcp/0.0.0.0:7447"]
    assert main(words) == 2
    assert "--secret" in capsys.readouterr().err
    (key := tmp_path / "key").write_text(TEXT)
    for flag, keywords in (("--insecure", {}), (f"--secret={key}", {"secret": TEXT.encode()})):
        arguments = build_parser().parse_args([*words, flag])
        assert network_of(arguments, Seat("team", 0, []))[1] == keywords
