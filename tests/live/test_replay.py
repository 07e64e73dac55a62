import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from browser import CHROMIUM, Browser
from crew import planar
from hydra import compose, initialize_config_module

import deepcord
from deepcord.cli import main
from deepcord.evaluation.experiment import evaluate
from deepcord.evaluation.live.baselines import Baseline
from deepcord.evaluation.live.finished import driven
from deepcord.replay import Airwaves, Log, Radio, RobotTeam, play, read_log
from deepcord.replay.protocol import REUNION_TICKS, TICK, Tick, Timeline
from deepcord.replay.results import save_replay, summary_of
from deepcord.synthetic.missions import mission

MISSION = {"group": "SE2", "poses": 150, "robots": 3, "seed": 2, "outliers": 0.15}


@pytest.fixture(scope="module")
def replayed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("replay")
    flags = [f"--{name}={value}" for name, value in MISSION.items()]
    assert main(["generate", "mission", *flags, f"--out={folder / 'log.jrl'}"]) == 0
    assert main(["replay", str(folder / "log.jrl"), f"--out={folder}"]) == 0
    return folder


def test_a_written_mission_keeps_its_makers_times_and_labels(replayed):
    def listed(log):
        ends = log.graph.keys[log.graph.factors.edges[:, 1].numpy()]
        return sorted(zip(log.makers, log.seconds, ends, log.outliers, strict=True))

    made = Log.of(*mission(**MISSION))
    assert made.outliers.any()
    assert listed(read_log(replayed / "log.jrl")) == listed(made)


def test_a_replay_ends_at_the_central_error(replayed):
    summary, log = json.loads((replayed / "summary.json").read_text()), Log.of(*mission(**MISSION))
    central = deepcord.solve(log.only(~log.outliers).graph, solver="central").trajectory_error
    assert summary["final_error"] == pytest.approx(central, rel=0.02)
    errors = summary["errors"][:-1]
    assert summary["running_error"] == pytest.approx(np.average(errors, weights=[1, 2, 3, 4]))
    assert len(np.loadtxt(replayed / "robot_b.tum")) == 50


@pytest.mark.skipif(CHROMIUM is None, reason="chromium is not on PATH")
def test_the_slider_reaches_every_second_and_no_robot_leaves_the_map(replayed, tmp_path):
    summary, page = json.loads((replayed / "summary.json").read_text()), Browser(tmp_path)
    last = int(summary["seconds"] + summary["reunion_seconds"] - TICK)
    sweep = """[...errors.keys()].map((second) => {
        byId('time').value = second, byId('time').oninput();
        const [xs, ys] = map.onScreen(map.layers.solution), {width, height} = byId('film');
        const off = xs.some((x, k) => x < 0 || x > width || ys[k] < 0 || ys[k] > height);
        return [byId('moment').textContent, xs.filter(Number.isFinite).length, off];
    })"""
    try:
        page.open(replayed / "report.html")
        fitted = page.evaluate("byId('film').toDataURL()")
        page.mouse("mouseWheel", "#film", deltaX=0, deltaY=-300)
        page.evaluate("null")
        assert page.evaluate("byId('film').toDataURL()") != fitted
        page.click("#reset")
        assert page.evaluate("byId('film').toDataURL()") == fitted
        page.click("#time", dx=-400)
        assert page.evaluate("byId('film').toDataURL()") != fitted
        captions, known, off = zip(*page.evaluate(sweep), strict=True)
        bars = page.evaluate("document.querySelectorAll('.meeting').length")
        line = "document.querySelector('#error path').getAttribute('d')"
        whole, broken = page.evaluate(line), page.evaluate(f"(errors[9] = NaN, draw(), {line})")
        assert "log.jrl" in page.evaluate("byId('subject').textContent")
        assert (page.problems(), len(page.requests())) == ([], 1)
    finally:
        page.close()
    assert [int(each.split()[0]) for each in captions] == [*range(last + 1)]
    assert captions[-1] == f"{last} s, in the reunion: error {summary['final_error']:.3g} m"
    assert known[:50] == tuple(range(3, 151, 3)) and not any(off)
    assert bars == 2 * len(summary["meetings"]) > 0
    assert (whole.count("M"), whole.count("L"), broken.count("M")) == (1, last, 2)


def test_contacts_follow_the_true_positions_of_the_newest_poses():
    log = Log.of(*mission(**MISSION))
    ticks, places = list(Timeline(log, 45.0)), log.truth[:, :2, 2].view(3, 50, 2)
    assert len(ticks) == 49 * 5 + 1 + REUNION_TICKS
    for tick in ticks[:-REUNION_TICKS:7]:
        newest = places[:, tick.number // 5]
        assert (
            tick.contacts == ((torch.cdist(newest, newest) <= 45) & (torch.eye(3) == 0)).numpy()
        ).all()
    assert ticks[-REUNION_TICKS].contacts.sum() == 6


def test_the_radio_loses_what_is_too_long_too_much_or_out_of_range():
    air = Airwaves(Radio(loss=0, bandwidth=5000, mtu=400), 3, TICK)
    for size in (401, 400, 400, 201, 200, 1):
        air.send(0, None, bytes(size))
    air.advance(lambda sender, receiver: receiver < 2)
    assert [[*map(len, air.arrivals(robot))] for robot in range(3)] == [[], [400, 400, 200], []]


def test_a_radio_with_a_buffer_queues_for_each_receiver():
    air, heard = Airwaves(Radio(loss=0, bandwidth=500, mtu=100, buffer=0.4), 3, TICK), []
    for receiver in [1] * 5 + [2]:
        air.send(0, receiver, bytes(100))
    for _ in range(5):
        air.advance()
        heard.append([len(air.arrivals(robot)) for robot in (1, 2)])
    assert heard == [[1, 1], [1, 0], [1, 0], [0, 0], [0, 0]]


def test_gossip_counts_a_broadcast_once_and_relays_it():
    log = Log.of(*mission(**MISSION))
    team, odometry = Baseline(log, "gossip"), np.array([3, 4])
    team.step(Tick(0, odometry, np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]], dtype=bool)))
    team.step(Tick(1, odometry[:0], np.array([[0, 0, 0], [0, 0, 1], [0, 1, 0]], dtype=bool)))
    assert team.arrivals[2] == [[3, 4]]
    assert team.bytes_sent.tolist() == [2 * (16 + 4 * (3 + 6))] * 2 + [0]
    together = Baseline(log, "gossip")
    together.step(Tick(0, odometry, ~np.eye(3, dtype=bool)))
    assert together.bytes_sent.tolist() == [team.bytes_sent[0], 0, 0]


def test_gossip_has_the_same_errors_with_either_solver():
    log = Log.of(*mission(**MISSION | {"outliers": 0}))
    runs = (play(log, Baseline(log, "gossip", incremental), 30) for incremental in (True, False))
    incremental, batch = ([score.error for score in run.scores] for run in runs)
    assert batch == pytest.approx(incremental, rel=0.01)


def test_baselines_without_priors_know_only_the_frames_that_closures_give():
    log = Log.of(*mission(**MISSION | {"outliers": 0}))
    log = log.only(~log.graph.priors)
    alone, central = (play(log, Baseline(log, kind), 30) for kind in ("alone", "central"))
    best = deepcord.solve(log.graph, solver="central", robust=False)
    assert central.final_error == pytest.approx(best.summary()["trajectory_error"], rel=0.01)
    assert alone.final_error > 10 * central.final_error


def test_a_graph_without_symbols_or_truth_can_be_replayed():
    graph = deepcord.generate("grid", group="SE2", poses=24, robots=2, landmarks=2, noise=0.1)
    keys, stamps = np.arange(graph.node_count, dtype=np.uint64), np.arange(graph.node_count) / 9
    log = Log.of(replace(graph, keys=keys, stamps=stamps, ground_truth=None, robots=None), robots=2)
    assert play(log, RobotTeam(log, Radio()), 30).final_error < 1e-3


def test_a_replay_names_what_it_rejects_and_leaves_no_other_runs_results(tmp_path, capsys):
    """The false edge from 14 to 1000 joins neighbours in rank, but not in id."""
    ids, builder = [*range(15), *range(1000, 1015)], deepcord.GraphBuilder("SE2")
    for step, node in enumerate(ids):
        if step:
            builder.add_between(ids[step - 1], node, planar(1, 6 * (node == 1000)), 1e-3)
        if node > 1000:
            builder.add_between(ids[step - 15], node, planar(15), 1e-3)
        builder.add_position_prior(node, [step + 90 * (step == 4), 0], 1.0)
        builder.add_sighting(node, 5000, [-step, 3 + 9 * (step == 7)], 0.1)
    out, log, times = tmp_path / "out", str(tmp_path / "log.g2o"), tmp_path / "times.txt"
    deepcord.write_g2o(log, builder.build())
    times.write_text("".join(f"{node} {step}\n" for step, node in enumerate(ids)))
    assert main(["solve", log, "--model=full", "--robust", "--robots=2", f"--out={out}"]) == 0
    (out / "robot_mine.tum").write_text("0 0 0 0 0 0 0 1\n")
    capsys.readouterr()
    command = ["replay", log, f"--times={times}", "--robots=1", f"--out={out}"]
    assert main(command) == 0
    assert "1 GPS fix" in capsys.readouterr().out
    rejected = json.loads((out / "summary.json").read_text())["rejected"]
    assert {tuple(each.values()) for each in rejected} == {
        ("GPS fix", None, "pose 4"),
        ("sighting", "pose 7", "landmark 5000"),
        ("loop closure", "pose 14", "pose 1000"),
    }
    left = {path.name for path in out.iterdir()}
    assert left == {"report.html", "summary.json", "robot_a.tum", "robot_mine.tum"}
    for flag, count in (("--robust", 3), ("--no-robust", 0)):
        assert main([*command, flag, "--json"]) == 0
        assert len(json.loads(capsys.readouterr().out)["rejected"]) == count


@pytest.mark.parametrize(
    ("flags", "message"), [([], "no timestamps"), (["--loss=2"], "loss"), (["--seed=-1"], "seed")]
)
def test_what_cannot_be_replayed_is_explained(flags, message, tmp_path, capsys):
    deepcord.write_g2o(tmp_path / "plain.g2o", deepcord.generate("grid", poses=8, robots=2))
    assert main(["replay", str(tmp_path / "plain.g2o"), *flags]) == 2
    assert message in capsys.readouterr().err


def test_the_baselines_match_the_published_references(data_dir):
    log = read_log(data_dir / "teams/cosmo/cosmo_tuhh_night_wifi.jrl")
    log = log.only(~log.outliers)
    assert play(log, Baseline(log, "alone"), 30).running_error == pytest.approx(8.183, rel=0.05)


def test_the_experiment_makes_its_tables(tmp_path):
    sizes = ["live.team_sizes=[2]", "live.poses=20", "live.sample=1", "live.cases=[clean]"]
    places = ["data_dir=null", "wandb=null", f"paths.run={tmp_path}", "name=live"]
    parts = ["live.parts=[logs,teams,efforts,finished]", "live.efforts=[0.1]"]
    parts += ["graphs=[grid]", "generated.poses=60", "generated.robots=2"]
    with initialize_config_module("deepcord.configs", version_base="1.3"):
        cfg = compose("eval", ["evaluation=live", *parts, *sizes, *places])
    _, clean, teams, efforts, finished = evaluate(cfg).tables
    assert float(finished.rows[0][1]) < 1e-6 and int(finished.rows[0][3]) > 0
    row = dict(zip(clean.columns, clean.rows[0], strict=True))
    assert float(row["/ central"]) == pytest.approx(1, abs=0.02)
    assert float(row["covariance"]) == pytest.approx(1, abs=0.3)
    assert all(float(cell) > 0 for cell in teams.rows[0][:2])
    assert efforts.rows[0][0] == "0.1" and float(efforts.rows[0][2]) == pytest.approx(1, abs=0.2)


def test_a_finished_graph_can_be_driven_a_pose_at_a_time():
    graph = deepcord.generate("grid", group="SE2", poses=120, robots=2)
    worst, seconds, excess, rejected = driven(graph, 2)
    assert 0 < int(worst) < 1e5 and 0 < int(seconds) < 60 and float(excess) < 1e-6
    assert rejected == "0"


def test_a_partial_ground_truth_scores_the_poses_that_it_has(tmp_path):
    graph = mission(group="SE2", poses=60, robots=2, seed=2)[0]
    truth = graph.ground_truth.clone()
    truth[:15] = truth[30:45] = torch.nan
    log = Log.of(replace(graph, ground_truth=truth))
    assert (log.truth - graph.ground_truth[:60]).abs().max() < 3
    playback = play(log, team := RobotTeam(log, Radio()), Radio().reach, filmed=True)
    central = deepcord.solve(log.graph, solver="central").trajectory_error
    assert playback.final_error == pytest.approx(central, rel=0.02)
    save_replay(tmp_path, log, team, playback, summary_of(log, Radio(), team, playback), [])
    assert None not in json.loads((tmp_path / "summary.json").read_text())["errors"]


def test_a_replay_skips_what_it_cannot_use_only_when_told_to(tmp_path, capsys):
    log, times = tmp_path / "log.g2o", tmp_path / "times.txt"
    log.write_text("EDGE_SE2 0 1 1 0 0 1 0 0 1 0 1\nEDGE_SE2_UNKNOWN 0 1 1 1\n")
    times.write_text("0 0\n1 1\n")
    command = ["replay", str(log), f"--times={times}", "--robots=1"]
    assert main(command) != 0
    assert "--skip-unsupported" in capsys.readouterr().err
    assert main([*command, "--skip-unsupported"]) == 0
