"""`interface.txt` lists the names that the manual has shown, on which users' programs rely."""

import inspect
import subprocess
import sys
from dataclasses import fields
from functools import reduce
from pathlib import Path

import pytest
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

import deepcord
from deepcord.cli import build_parser
from deepcord.deployment.settings import Settings

PINNED = Path(__file__).with_name("interface.txt").read_text().splitlines()
ATTRIBUTE, SETTING = "attribute ", "setting "
METHODS = (
    "Agent.receive",
    "Agent.save",
    "FactorGraph.cost",
    "FactorGraph.from_arrays",
    "Parameters",
    "CoarseGains",
    "Policy.coarse_gains",
    "Policy.forward",
    "Policy.init",
    "Solution.save",
    "Agent",
    "Solution.covariances",
    "GraphBuilder",
    *(f"GraphBuilder.{name}" for name in dir(deepcord.GraphBuilder) if name[0] != "_"),
    "Robot",
    "Robot.receive",
    "Robot.update",
    *(f"Robot.{name}" for name in dir(deepcord.Robot) if name.startswith("add_")),
)
DOCS = Path(__file__).parents[2] / "docs"


def signatures():
    functions = [name for name in deepcord.__all__ if name.islower()]
    for name in (*functions, *METHODS):
        owner, _, method = name.partition(".")
        function = getattr(getattr(deepcord, owner), method) if method else getattr(deepcord, name)
        for place, each in enumerate(inspect.signature(function).parameters.values()):
            where = f"{place}: " if each.kind is each.POSITIONAL_OR_KEYWORD else ""
            yield f"argument {name}({where}{'**' * (each.kind is each.VAR_KEYWORD)}{each.name})"
    yield from (f"argument Agent({field.name})" for field in fields(Settings) if field.init)


def flags():
    (commands,) = (action for action in build_parser()._actions if action.dest == "command")
    for command, parser in commands.choices.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.dest.upper()]:
                if action.dest != "help":
                    yield f"command {command} {flag}"
                    yield from (f"command {command} {flag} {each}" for each in action.choices or ())


def config_keys():
    with initialize_config_module("deepcord.configs", version_base="1.3"):
        for name in ("train", "eval", "tune"):
            yield from (f"config {name} {key}" for key in compose(name))


def interface():
    names = [f"name {name}" for name in deepcord.__all__]
    statuses = [f"status {status.name} {status.value}" for status in deepcord.Status]
    return [*names, *statuses, *signatures(), *flags(), *config_keys()]


def test_no_name_argument_or_flag_is_lost():
    checked_apart = ATTRIBUTE, SETTING
    assert {line for line in PINNED if not line.startswith(checked_apart)} <= set(interface())


def test_every_setting_can_still_be_overridden():
    with initialize_config_module("deepcord.configs", version_base="1.3"):
        settings = OmegaConf.to_container(compose("train"))
    for key in (line.removeprefix(SETTING) for line in PINNED if line.startswith(SETTING)):
        *path, last = key.split(".")
        assert last in reduce(dict.__getitem__, path, settings), key


def test_the_classes_keep_their_attributes():
    for line in (line for line in PINNED if line.startswith(ATTRIBUTE)):
        owner, name = line.removeprefix(ATTRIBUTE).split(".")
        kind = getattr(deepcord, owner)
        assert hasattr(kind, name) or name in inspect.get_annotations(kind), line


def test_every_name_is_documented():
    page = (DOCS / "api.md").read_text()
    assert [name for name in deepcord.__all__ if f"`{name}" not in page] == []


@pytest.mark.parametrize("module", ["cli", "cli.train", "cli.evaluate", "cli.tune"])
def test_help_loads_neither_torch_nor_numba(module):
    script = f"from deepcord.{module} import main; main()"
    command = [sys.executable, "-X", "importtime", "-c", script, "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.stdout and "deepcord" in imported
    assert not imported & {"torch", "numba"}
