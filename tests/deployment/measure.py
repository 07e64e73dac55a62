"""For docs/results.md: PYTHONPATH=tests python tests/deployment/measure.py GRAPH"""

import argparse
import time
from pathlib import Path
from statistics import geometric_mean
from tempfile import TemporaryDirectory

from crew import finished, settled
from fleet import Fleet, Relay, wait_until
from teams import Bench

import deepcord
from deepcord import choices
from deepcord.deployment import Share
from deepcord.deployment.checkpoint import Checkpoint
from deepcord.graph.starts import chordal_start
from deepcord.replay import Radio
from deepcord.replay.protocol import TICK

OUTAGE_SECONDS, FAULT_ROUND = 15, 15
BANDWIDTH = 10_000
RADIO_SEEDS = 4
CASES = ["bytes", "radio", "robots", "lockstep", "none", "kill", "cut"]


def lockstep(graph):
    simulated = deepcord.solve(graph, rounds=50, mtu=choices.MTU, robust=False)
    real = deepcord.solve_in_processes(graph, rounds=50, mtu=choices.MTU, robust=False)
    sizes = [run.bytes_sent / run.rounds / len(run.partition) for run in (real, simulated)]
    worst = abs(real.bytes_by_robot / simulated.bytes_by_robot - 1).max()
    print(
        f"lockstep: costs differ by {abs(real.cost / simulated.cost - 1):.1e}; "
        f"{sizes[0]:.0f} bytes a robot and round, {sizes[1]:.0f} simulated, worst robot {worst:.1%}"
    )


def same_bytes(graph):
    simulated = deepcord.solve(graph, rounds=50, mtu=choices.MTU, robust=False)
    bench = Bench(graph, chordal_start(graph), lockstep=True, rounds=50, robust=False)
    agents = bench.run().agents.values()
    sent, idle = (
        sum(each.summary()[key] for each in agents) for key in ("bytes_sent", "idle_bytes")
    )
    print(f"bytes: {sent - idle} in rounds, {simulated.bytes_sent} simulated, {idle} idle")


def radio(graph, optimum):
    for told in ({"bandwidth": BANDWIDTH}, {}):
        seconds, sizes = [], []
        for seed in range(RADIO_SEEDS):
            link = Radio(bandwidth=BANDWIDTH, buffer=2.0, seed=seed)
            bench = Bench(graph, patience=choices.PATIENCE, robust=False, radio=link, **told)
            results = [agent.summary() for agent in bench.run(ticks=10**5).agents.values()]
            seconds.append(max(result["seconds"] for result in results))
            sizes.append(sum(result["bytes_sent"] for result in results) / 1000)
            print(
                f"radio {told}: {', '.join(bench.statuses)}, {bench.cost / optimum - 1:.1e} above "
                f"the optimum, {seconds[-1]:.0f} s, {sizes[-1]:.0f} kB",
                flush=True,
            )
        print(f"geometric mean: {geometric_mean(seconds):.1f} s, {geometric_mean(sizes):.0f} kB")


def robots(graph):
    log = finished(graph)
    for bandwidth in (BANDWIDTH, choices.LIVE_BANDWIDTH):
        seconds, sizes = [], []
        for seed in range(RADIO_SEEDS):
            link = Radio(bandwidth=BANDWIDTH, buffer=2.0, seed=seed)
            team = settled(log, radio=link, seconds=900, stride=1, bandwidth=bandwidth)
            seconds.append(len(team.updates) / len(team.robots) * TICK)
            sizes.append(sum(robot.bytes_sent for robot in team.robots) / 1000)
        print(
            f"robots at {bandwidth} B/s: {geometric_mean(seconds):.1f} s, "
            f"{geometric_mean(sizes):.0f} kB",
            flush=True,
        )


def free_running(graph, fault, optimum):
    with (
        TemporaryDirectory() as folder,
        Fleet(graph, Path(folder)) as fleet,
        Relay(fleet.ports[0]) as relay,
    ):
        victim = Share.load(fleet.paths[0]).neighbours[0]
        share, saved = (
            Share.load(fleet.paths[victim]),
            fleet.paths[victim].with_suffix(".checkpoint"),
        )

        def launch(robot):
            rate = ("--rate=20", "--rate=10", "--rate=5")[robot % 3]
            detours = {0: relay.port} if robot == victim else None
            fleet.launch(robot, rate, "--no-robust", "--timeout=300", detours=detours)

        for robot in range(len(fleet.paths)):
            launch(robot)
        if fault != "none":
            wait_until(lambda: saved.exists() and Checkpoint.load(saved, share).round > FAULT_ROUND)
            (fleet.processes[victim].kill if fault == "kill" else relay.cut)()
            time.sleep(OUTAGE_SECONDS)
            fleet.hear(0, "is missing")
            launch(victim) if fault == "kill" else relay.restore()
        gap = fleet.cost() / optimum - 1
        results = [fleet.result(robot) for robot in range(len(fleet.paths))]
        steps = sorted(result["steps"] for result in results)
        print(
            f"{fault}: {gap:.1e} above the optimum, {steps[0]} to {steps[-1]} steps, "
            f"{max(result['seconds'] for result in results):.0f} s, "
            f"resumed: {results[victim]['resumed']}",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graph")
    parser.add_argument("--cases", nargs="+", default=CASES, choices=CASES)
    arguments = parser.parse_args()
    graph = deepcord.load(arguments.graph, model="chordal")
    best = deepcord.solve(graph, solver="central", tolerance=1e-12, robust=False)
    print(
        graph, f"optimum {best.cost:.9g}, certified:", deepcord.certify(graph, best.poses).certified
    )
    for case in arguments.cases:
        match case:
            case "bytes":
                same_bytes(graph)
            case "radio":
                radio(graph, best.cost)
            case "robots":
                robots(deepcord.load(arguments.graph))
            case "lockstep":
                lockstep(graph)
            case _:
                free_running(graph, case, best.cost)


if __name__ == "__main__":
    main()
