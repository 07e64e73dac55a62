"""Play a log with timestamps to live robots, over a simulated radio."""

import json
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from pathlib import Path

from deepcord import choices
from deepcord.cli.inputs import add_topics, warn
from deepcord.cli.method import add_noise, picked
from deepcord.cli.progress import progress_bar


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "inputs",
        nargs="+",
        type=Path,
        metavar="LOG",
        help="JRL, PyFG, a bag, or a graph with --times",
    )
    add("--times", type=Path, metavar="PATH", help="the poses' times, if they have none")
    add("--robots", type=int, metavar="N", help="cut a log that names no robots into so many")
    add("--ignore-priors", action="store_true", help="drop priors, so that frames must align")
    add("--skip-unsupported", action="store_true", help="leave out what cannot be used")
    add_topics(parser)
    add("--clean", action="store_true", help="leave out what the log labels as outliers")
    add("--robust", action=BooleanOptionalAction, help="reject false measurements (default: on)")
    add_noise(parser)
    add("--out", type=Path, metavar="DIR", help="for report.html, summary.json and trajectories")
    add("--json", action="store_true", help="print the summary as one JSON object")
    add = parser.add_argument_group("radio").add_argument
    add("--range", dest="reach", type=float, metavar="M", help=f"in metres ({choices.REACH:g})")
    add("--loss", type=float, metavar="P", help=f"the share lost in range ({choices.LOSS})")
    add("--bandwidth", type=float, metavar="B", help=f"bytes a second ({choices.LIVE_BANDWIDTH})")
    add("--mtu", type=int, metavar="BYTES", help=f"the largest packet ({choices.MTU})")
    add("--seed", type=int, metavar="S", help="of the losses (0)")


def run(arguments: Namespace) -> None:
    from deepcord.io.results_folder import check_results_folder
    from deepcord.replay import Radio, RobotTeam, play, read_log
    from deepcord.replay.results import save_replay, summary_of
    from deepcord.report.rejected import rejected_tally

    radio = Radio(**picked(arguments, "reach", "loss", "bandwidth", "mtu", "seed"))
    if arguments.out is not None:
        check_results_folder(arguments.out, times=arguments.times)
    reading = picked(arguments, "ignore_priors", "times", "robots", "skip_unsupported", "topics")
    log = read_log(arguments.inputs, **reading)
    log = log.only(~log.outliers) if arguments.clean else log
    team = RobotTeam(log, radio, **picked(arguments, "robust", "noise"))
    with progress_bar() as show:
        playback = play(
            log,
            team,
            radio.reach,
            lambda done, total: show(done, total, "replaying"),
            filmed=arguments.out is not None,
        )
    summary = summary_of(log, radio, team, playback)
    warn(summary["warnings"])
    if arguments.out is not None:
        save_replay(arguments.out, log, team, playback, summary, arguments.inputs)
    if arguments.json:
        print(json.dumps(summary))
        return
    robots, seconds = summary["robots"], summary["seconds"] + summary["reunion_seconds"]
    rows = {
        "log": f"robots: {len(robots)}, poses: {summary['poses']}, {summary['seconds']:.0f} s",
        "error": "{running_error:.4g} m running, {final_error:.4g} m final".format_map(summary),
        "radio": f"at most {max(r['bytes_sent'] for r in robots) / seconds:,.0f} bytes a second",
        "load": f"at most {max(r['processor_seconds'] for r in robots) / seconds:.1%} of a core",
        "rejected": None if arguments.robust is False else rejected_tally(summary["rejected"]),
        "saved": arguments.out,
    }
    print("\n".join(f"{name:<9}{text}" for name, text in rows.items() if text is not None))
