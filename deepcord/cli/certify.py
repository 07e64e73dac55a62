"""Check whether the vertices of an SE(2) or SE(3) graph are globally optimal."""

import json
from argparse import ArgumentParser, Namespace
from typing import Any

from deepcord.cli.inputs import add_inputs, graph_of, warn
from deepcord.errors import InputError

_OTHER_MODEL = (
    "only the chordal cost has a certificate, and a solution of the full model is not at its "
    "minimum. For one that is, solve with --model chordal."
)


def add_arguments(parser: ArgumentParser) -> None:
    add_inputs(parser)
    add = parser.add_argument
    add(
        "--tolerance",
        type=float,
        default=1e-5,
        metavar="T",
        help="the fraction of the cost that may be above the optimum (default: %(default)s)",
    )
    add("--json", action="store_true", help="print the certificate as one JSON object")


def run(arguments: Namespace) -> None:
    from deepcord.conclusion import model_warnings
    from deepcord.graph.models import under_chordal_model
    from deepcord.solvers.certificate import certify

    stated = graph_of(arguments)
    graph = under_chordal_model(stated).with_one_anchor()
    warn(graph.warnings)
    if graph.poses is None:
        raise InputError(
            "the graph has no vertices, so there is nothing to certify. "
            "Run deepcord solve with --out DIR, and certify DIR/solution.g2o."
        )
    warn(model_warnings(graph, graph.poses))
    summary = certify(graph, graph.poses, tolerance=arguments.tolerance).summary()
    if stated.model == "full" and not summary["stationary"]:
        warn([_OTHER_MODEL])
    print(json.dumps(summary) if arguments.json else _describe(summary, arguments.tolerance))


def _describe(summary: dict[str, Any], tolerance: float) -> str:
    if summary["certified"]:
        verdict = "certified: globally optimal for the chordal cost, within the tolerance"
    elif summary["stationary"]:
        verdict = "not certified: a local minimum, or else the relaxation is not tight"
    else:
        verdict = "not certified: further steps reach {local_minimum:.9g}"
        if summary["lower_bound"] >= (1 - tolerance) * summary["local_minimum"]:
            verdict += ", which is the global optimum"
    return (
        f"{verdict}\n"
        "chordal cost  {cost:.9g}\n"
        "lower bound   {lower_bound:.9g}\n"
        "above optimum by at most {suboptimality:.3g}"
    ).format_map(summary)
