"""The keys of `configs/eval.yaml`, typed and checked. docs/evaluation.md explains each."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any, cast

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from deepcord import choices
from deepcord.errors import InputError

STARTS = ("default", "chordal", "align", "tree", "file")


@dataclass
class Paths:
    outputs: str
    run: str
    cache: str | None


@dataclass
class Outliers:
    parts: list[str]
    shares: list[float]
    clean: list[str]
    stopping: list[str]
    regime: str
    tolerance: float


@dataclass
class Replays:
    reach: float
    reaches: dict[str, float]

    def reach_for(self, log: str) -> float:
        return next((reach for word, reach in self.reaches.items() if word in log), self.reach)


@dataclass
class Noise(Replays):
    parts: list[str]
    regime: str
    made_up: float
    missions: list[str]
    poses: int
    grids: list[str]
    grid_poses: int
    spread: float

    def __post_init__(self) -> None:
        if not (self.made_up > 0 and self.spread >= 1):
            raise InputError("noise needs made_up above 0, and a spread from 1.")


@dataclass
class Live(Replays):
    parts: list[str]
    cases: list[str]
    team_sizes: list[int]
    poses: int
    longer: int
    sample: int
    efforts: list[float]
    also: dict[str, int]

    def __post_init__(self) -> None:
        if min(self.sample, self.longer - 1, min(self.team_sizes, default=0)) < 1:
            raise InputError("live needs team_sizes and a sample from 1, and longer from 2.")


@dataclass
class Dense:
    parts: list[str]
    submaps: int
    false_loops: int


@dataclass
class Settings:
    name: str
    data_dir: str | None
    suite: str
    graphs: list[str] | None
    max_poses: int | None
    benchmarks: list[str]
    generated: dict[str, Any]
    submaps: dict[str, dict[str, int]]
    robots: list[int] | None
    default_robots: int
    methods: list[str]
    method: dict[str, dict[str, Any]]
    regimes: list[str]
    regime: dict[str, dict[str, Any]]
    starts: list[str]
    perturbations: list[float]
    seeds: int
    rounds: int
    reports: list[str]
    target_gap: float
    target_rounds: int
    profile_gap: float
    workers: int
    threads: int
    paths: Paths
    wandb: dict[str, Any] | None
    cost_model: str = "chordal"
    stop_gap: float | None = None
    outliers: Outliers | None = None
    live: Live | None = None
    noise: Noise | None = None
    dense: Dense | None = None

    @classmethod
    def of(cls, cfg: DictConfig) -> "Settings":
        try:
            given = cast(dict[str, Any], OmegaConf.to_container(cfg, resolve=True))
            for key in ("graphs", "robots", "methods", "regimes", "starts", "perturbations"):
                if not isinstance(given.get(key), list | None):
                    given[key] = [given[key]]
            merged = OmegaConf.merge(OmegaConf.structured(cls), given)
            return cast(Settings, OmegaConf.to_object(merged))
        except OmegaConfBaseException as error:
            cause = str(error).splitlines()[0]
            raise InputError(f"{error.full_key}: {cause}. Check the override.") from None

    def __post_init__(self) -> None:
        for key in ("seeds", "rounds", "workers", "threads", "default_robots", "target_rounds"):
            if getattr(self, key) < 1:
                raise InputError(f"{key} must be at least 1, not {getattr(self, key)}.")
        for key in ("target_gap", "profile_gap", "stop_gap"):
            if getattr(self, key) is not None and not 0 < getattr(self, key) < 1:
                raise InputError(f"{key} must be above 0 and below 1, not {getattr(self, key)}.")
        if any(count < 1 for count in self.robots or ()):
            raise InputError(f"robots must be at least 1, not {self.robots}.")
        if not all(0 <= sigma < float("inf") for sigma in self.perturbations):
            raise InputError(f"perturbations must be finite and from 0, not {self.perturbations}.")
        check_names("methods", self.methods, self.method)
        check_names("regimes", self.regimes, self.regime)
        check_names("cost_model", [self.cost_model], choices.MODELS)
        check_names("starts", self.starts, STARTS)


def check_names(key: str, names: Iterable[str], known: Collection[str]) -> None:
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"{key} cannot hold {unknown[0]!r}. Choose from {', '.join(known)}.")
