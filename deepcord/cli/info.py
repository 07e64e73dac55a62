"""Describe a graph and its problems."""

import json
from argparse import ArgumentParser, Namespace
from typing import Any

from deepcord.cli.inputs import add_inputs, graph_of


def add_arguments(parser: ArgumentParser) -> None:
    add_inputs(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(arguments: Namespace) -> None:
    from deepcord.io.describe import describe

    facts = describe(graph_of(arguments))
    print(json.dumps(facts) if arguments.json else "\n".join(_lines(facts)))


def _lines(facts: dict[str, Any]) -> list[str]:
    extras = [name for name in ("vertices", "ground_truth", "timestamps") if facts[f"has_{name}"]]
    templates = [
        "graph    {group}, poses: {poses}, robots: {robots}, connected parts: {components}",
        "edges    {edges} (odometry: {odometry}, loop closures: {loop_closures}, "
        "between robots: {inter_robot})",
        "frame    priors: {priors}, fixed poses: {fixed}",
        "weights  {weight_range[0]:.3g} to {weight_range[1]:.3g}",
    ]
    lines = [template.format_map(facts) for template in templates]
    kinds = "".join(f", {name}: {count}" for name, count in facts["kinds"].items())
    details = f", landmarks: {facts['landmarks']}{kinds}" * (facts["model"] == "full")
    lines.append(f"model    {facts['model']}{details}")
    lines.append(f"ids      {facts['ids']}{', which g2o cannot read' * (facts['ids'] != 'plain')}")
    lines.append(f"has      {', '.join(extras).replace('_', ' ') or 'edges only'}")
    if facts["robots"] > 1:
        robot = "robot    {name}, poses: {poses}, edges to others: {inter_robot}"
        lines.extend(map(robot.format_map, facts["by_robot"]))
    return lines + [f"warning  {warning}" for warning in facts["warnings"]]
