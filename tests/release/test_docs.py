"""The examples and links of the README and the docs.

A page's examples run in order, in a folder with small stand-ins for the files that they name.
`deepcord` commands, other shell commands and Python are run. Training and evaluation take minutes,
so only their overrides are checked, and `make` must have the target. A block under a comment
`<!-- not run: REASON -->` is parsed and no more.
"""

import pkgutil
import re
import shlex
import subprocess
from itertools import takewhile
from pathlib import Path

import numpy as np
import pytest
from hydra import compose, initialize_config_module

import deepcord
from deepcord.cli import build_parser, main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^(<!-- not run: [^\n]+ -->\n+)?```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
HERE_DOCUMENT = re.compile(r" <<'END'\n.*?^END$", re.MULTILINE | re.DOTALL)
CONFIGS = {"deepcord-train": "train", "deepcord-eval": "eval", "deepcord-tune": "tune"}
# These install, reach other hosts, change the shell, or would start the tests again.
NEVER_RUN = {"pip", "git", "wandb", "cd", "export", "source", ".", "pytest", "python", "python3"}

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def prose(page):
    return BLOCK.sub("", page.read_text())


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def write_stand_ins():
    graph = deepcord.generate("grid", poses=64, robots=2)
    for name in ("garage.g2o", "run.g2o"):
        deepcord.write_g2o(name, graph)
    for name in ("run.jrl", "team.jrl"):
        assert main(["convert", "run.g2o", "--out", name]) == 0
    angles = np.linspace(0, 6 * np.pi, 600)
    laps = [angles, np.cos(angles), np.sin(angles), *np.zeros((3, 600))]
    np.savetxt("groundtruth.txt", np.transpose([*laps, np.sin(angles / 2), np.cos(angles / 2)]))


def gtsam_stand_ins():
    gtsam = pytest.importorskip("gtsam")
    graph = deepcord.generate("grid", group="SL4", poses=8, robots=2)
    factors, values, keys = gtsam.NonlinearFactorGraph(), gtsam.Values(), graph.keys.tolist()
    noise = gtsam.noiseModel.Diagonal.Sigmas(np.full(15, 0.05))
    for (u, v), z in zip(graph.factors.edges, graph.factors.measurements.numpy(), strict=True):
        factors.add(gtsam.BetweenFactorSL4(keys[u], keys[v], gtsam.SL4(z), noise))
    for key, pose in zip(keys, graph.poses.numpy(), strict=True):
        values.insert(key, gtsam.SL4(pose))
    sessions = dict(zip(keys, graph.robots.tolist(), strict=True))
    return {"factors": factors, "values": values, "session_of": sessions}


def check_overrides(config, words):
    overrides = [word for word in words if not word.startswith("-")]
    if "-m" in words:
        overrides = [word.partition(",")[0] for word in overrides]
    with initialize_config_module("deepcord.configs", version_base="1.3"):
        compose(config, overrides)


def check_make(words):
    variables = dict(word.split("=", 1) for word in words if "=" in word)
    for target in (word for word in words if "=" not in word):
        assert f"\n{target}:" in (ROOT / "Makefile").read_text()
        if target in CONFIGS.values():
            check_overrides(target, shlex.split(variables.get("ARGS", "")))


def check_command(line, run):
    words = shlex.split(line, comments=True)
    while words and re.match(r"\w+=", words[0]):
        del words[0]
    if not words:
        return
    program, arguments = words[0].removeprefix(".venv/bin/"), words[1:]
    if program in CONFIGS:
        check_overrides(CONFIGS[program], arguments)
    elif program == "make":
        check_make(arguments)
    elif program == "deepcord" and run:
        assert main(arguments) == 0, line
    elif program == "deepcord":
        build_parser().parse_args([*takewhile(lambda word: word != "<", arguments)])
    else:
        flags = "-ec" if run and program not in NEVER_RUN else "-nc"
        subprocess.run(["bash", flags, line], check=True)


@each_page
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_stand_ins()
    names = gtsam_stand_ins() if "from_gtsam(factors" in page.read_text() else {}
    for not_run, language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            example = compile(code, page.name, "exec")
            if not not_run:
                exec(example, names)
        elif language == "sh":
            for line in HERE_DOCUMENT.sub("", code.replace("\\\n", "")).splitlines():
                check_command(line, run=not not_run)


@each_page
def test_links(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


@each_page
def test_only_the_page_for_contributors_names_submodules(page):
    submodules = "|".join(module.name for module in pkgutil.iter_modules(deepcord.__path__))
    named = re.findall(rf"\bdeepcord\.(?:{submodules})\b", page.read_text())
    assert bool(named) == (page.name == "architecture.md"), named
