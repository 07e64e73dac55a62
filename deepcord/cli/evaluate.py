"""`deepcord-eval`: compare solvers in a table."""

import hydra
from omegaconf import DictConfig
from rich.console import Console
from rich.table import Table

from deepcord.api import solve
from deepcord.errors import InputError
from deepcord.evaluation.suite import graphs


@hydra.main(config_path="pkg://deepcord.configs", config_name="eval", version_base="1.3")
def main(cfg: DictConfig) -> None:
    table = Table("graph", *cfg.solvers, title=f"Cost after {cfg.rounds} rounds")
    for name, graph in graphs(cfg.data, cfg.benchmarks):
        cells = []
        for solver in cfg.solvers:
            policy = cfg.policy if solver == "deepcord" else None
            try:
                solution = solve(
                    graph, robots=cfg.robots, solver=solver, policy=policy, rounds=cfg.rounds
                )
                cells.append(f"{solution.cost:.7g}")
            except InputError as error:
                cells.append(str(error))
        table.add_row(name, *cells)
    Console().print(table)
