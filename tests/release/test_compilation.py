"""The kernel cache, mostly on a package of three files."""

import subprocess
import sys
from importlib import import_module, invalidate_caches

import numba
import pytest

from deepcord import compiled
from deepcord.cli import main
from deepcord.cli.kernel_events import announcing_compilation

KERNEL = "from deepcord.compiled import kernel\n{}\n@kernel\ndef {}(x):\n    return {}\n"


@pytest.fixture
def package(tmp_path, monkeypatch):
    folder = tmp_path / "toy"
    folder.mkdir()
    (folder / "__init__.py").write_text("")
    (folder / "constants.py").write_text("GAIN = 2\n")
    (folder / "inner.py").write_text(KERNEL.format("from toy.constants import GAIN", "f", "GAIN*x"))
    (folder / "outer.py").write_text(KERNEL.format("from toy import inner", "g", "inner.f(x) + 1"))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    return folder


def run_afresh(capsys):
    """What a new process would compute, and the lines that it would print."""
    compiled._digest_with_imports.cache_clear()
    compiled._source_and_imports.cache_clear()
    invalidate_caches()
    try:
        with announcing_compilation():
            return import_module("toy.outer").g(10), capsys.readouterr().err.splitlines()
    finally:
        for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
            del sys.modules[name]


def test_kernels_compile_once_and_again_when_a_file_that_they_use_changes(package, capsys):
    value, (notice,) = run_afresh(capsys)
    assert value == 21 and "deepcord compile" in notice
    (package / "unrelated.py").write_text("")
    assert run_afresh(capsys) == (21, [])
    (package / "constants.py").write_text("GAIN = 3\n")
    assert run_afresh(capsys) == (31, [notice])


def test_the_users_cache_serves_an_install_that_cannot_be_written(package, capsys):
    # A file in the folder's place stops root too.
    (package / "__pycache__").write_text("")
    assert run_afresh(capsys)[0] == 21
    assert list((package.parent / "home").rglob("*.nbi"))
    assert run_afresh(capsys) == (21, [])


def test_kernels_run_where_nothing_can_be_written(package, capsys):
    (package / "__pycache__").write_text("")
    (package.parent / "home").write_text("")
    value, (notice,) = run_afresh(capsys)
    assert value == 21 and "NUMBA_CACHE_DIR" in notice


def test_after_compile_no_command_compiles(tmp_path, capsys):
    assert main(["compile"]) == 0
    script = """
import sys
from deepcord.cli import main
for line in sys.argv[1:]:
    assert main(line.split()) == 0
"""
    commands = [
        *(f"generate torus --group {x} --poses 150 --out {x}.g2o" for x in ("SE2", "Sim3")),
        "solve SE2.g2o --delay 10 --drop 0.2 --mtu 300 --out result",
        "solve Sim3.g2o --noise estimate",
        "generate mission --poses 80 --outliers 0.1 --out log.jrl",
        "replay log.jrl --out replay",
        "generate submaps --poses 4 --robots 2 --out submaps",
        "fuse submaps --out fused",
    ]
    done = subprocess.run(
        [sys.executable, "-c", script, *commands], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0 and "compiling" not in done.stderr, done.stderr
