"""Real processes over Zenoh, on loopback."""

import json
import shutil
import signal
import socket
from contextlib import ExitStack, closing

import numpy as np
import pytest
from fleet import Fleet, Relay, make_certificate, tls_settings, wait_until
from teams import optimum, spoiled

import deepcord
from deepcord.cli import main
from deepcord.deployment import Share
from deepcord.deployment.endpoints import configure

zenoh = pytest.importorskip("zenoh")
UNHURRIED = ("--timeout=900", "--patience=900")


def test_lockstep_gives_the_simulators_cost_and_bytes(tmp_path, capsys):
    deepcord.write_g2o(tmp_path / "team.g2o", deepcord.generate("grid", poses=216, robots=3))
    command = ["solve", str(tmp_path / "team.g2o"), "--rounds=40", "--json"]
    summaries = []
    for flags in ([], ["--processes", f"--out={tmp_path}"]):
        assert main([*command, *flags]) == 0
        summaries.append(json.loads(capsys.readouterr().out))
    simulated, real = summaries
    assert real["cost"] == pytest.approx(simulated["cost"], rel=1e-6)
    assert real["bytes_sent"] == pytest.approx(simulated["bytes_sent"], rel=0.1)
    assert (real["rounds"], real["status"]) == (40, "round_limit")
    saved = deepcord.load(tmp_path / "solution.g2o")
    assert saved.cost(saved.poses) == pytest.approx(real["cost"])


def test_a_robust_free_running_team_is_gathered(tmp_path):
    graph, false = spoiled(deepcord.generate("grid", poses=125, robots=2, seed=1, loop_density=3))
    solution = deepcord.solve_in_processes(graph, free_running=True)
    assert solution.status is deepcord.Status.CONVERGED
    assert solution.rejected[false].all()
    kept = graph.subgraph(np.ones(graph.node_count, dtype=bool), ~solution.rejected)
    assert solution.cost == pytest.approx(optimum(kept), rel=1e-3)
    solution.save(tmp_path)
    assert (tmp_path / "rejected.csv").exists()


def test_a_team_with_a_secret_reaches_the_optimum_after_a_cut_link_and_a_killed_robot(tmp_path):
    graph = deepcord.generate("sphere", poses=150, robots=3, seed=1)
    key = tmp_path / "team.key"
    assert main(["keygen", str(key)]) == 0
    flags = ("--timeout=900", "--patience=2", "--rate=20", f"--secret={key}")
    with Fleet(graph, tmp_path) as fleet, Relay(fleet.ports[0]) as relay:
        # The team cannot finish until robot c has come, nor then while the link is cut.
        fleet.launch(0, *flags)
        fleet.launch(1, *flags, detours={0: relay.port})
        wait_until(lambda: "missing c," in "".join(fleet.log(0).splitlines()[-1:]))
        relay.cut()
        wait_until(lambda: "missing b" in fleet.log(0).splitlines()[-1])
        fleet.launch(2, *flags)
        wait_until((tmp_path / "robot_c.checkpoint").exists)
        fleet.processes[2].kill()
        fleet.processes[2].wait()
        relay.restore()
        fleet.launch(2, *flags)
        assert fleet.cost() == pytest.approx(optimum(graph), rel=1e-3)
        assert fleet.result(2)["resumed"]
    written = [path for path in tmp_path.iterdir() if path.is_file() and path != key]
    assert not any(key.read_bytes() in path.read_bytes() for path in written)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_writes_the_estimate(tmp_path, number):
    with Fleet(deepcord.generate("sphere", poses=60, robots=2), tmp_path) as fleet:
        fleet.launch(0, "--timeout=900", "--patience=0.1")
        fleet.hear(0, "is running")
        fleet.processes[0].send_signal(number)
        result = fleet.result(0, status=1)
    assert (result["status"], result["missing"]) == ("interrupted", ["b"])
    assert np.loadtxt(tmp_path / "robot_a.tum").shape == (30, 8)
    assert (tmp_path / "robot_a.checkpoint").exists()


def test_a_port_in_use_is_explained(tmp_path, capsys):
    path = deepcord.split(deepcord.generate("sphere", poses=60, robots=2), tmp_path)[0]
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert main(["agent", str(path), f"--listen=tcp/127.0.0.1:{taken.getsockname()[1]}"]) == 2
    assert "Zenoh cannot start" in capsys.readouterr().err


@pytest.mark.skipif(not shutil.which("openssl"), reason="the recipe needs openssl")
def test_mutual_tls_shuts_out_peers_without_a_valid_certificate(tmp_path):
    graph = deepcord.generate("sphere", poses=100, robots=2, seed=1)
    for authority, name in (("ca", "a"), ("ca", "b"), ("ca", "guest"), ("other", "stranger")):
        make_certificate(tmp_path, authority, name)
    visitors = {"valid": "guest", "foreign": "stranger", "bare": None, "plain": None}
    read, sessions = {visitor: [] for visitor in visitors}, {}
    with Fleet(graph, tmp_path, "tls") as fleet, ExitStack() as stack:
        share = Share.load(fleet.paths[0])
        fleet.launch(0, *UNHURRIED, f"--zenoh-config={tls_settings(tmp_path, 'ca', 'a')}")
        fleet.hear(0, "is calling")
        for visitor, name in visitors.items():
            endpoint = f"{'tcp' if visitor == 'plain' else 'tls'}/127.0.0.1:{fleet.ports[0]}"
            config = configure(share, [], [endpoint], tls_settings(tmp_path, "ca", name))[0]
            sessions[visitor] = stack.enter_context(closing(zenoh.open(config)))
            stack.enter_context(
                sessions[visitor].declare_subscriber("deepcord/**", read[visitor].append)
            )
        # The valid guest shows that reading and writing would be noticed.
        wait_until(lambda: read["valid"])
        key = f"deepcord/{share.team}/0"
        remote = {"allowed_destination": zenoh.Locality.REMOTE}
        sessions.pop("valid").put(key, b"junk", **remote)
        fleet.launch(1, *UNHURRIED, f"--zenoh-config={tls_settings(tmp_path, 'ca', 'b')}")

        def finished():
            for session in sessions.values():
                session.put(key, b"junk", **remote)
            return fleet.processes[0].poll() is not None

        wait_until(finished)
        assert fleet.cost() == pytest.approx(optimum(graph), rel=1e-3)
        assert fleet.result(0)["dropped"]["malformed"] == 1
    assert [visitor for visitor, samples in read.items() if samples] == ["valid"]
