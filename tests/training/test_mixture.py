from pathlib import Path

import numpy as np
import pytest
import torch
from hydra import compose, initialize_config_module
from hydra.utils import instantiate
from recipes import configure
from scipy.spatial.transform import Rotation

from deepcord import generate, write_g2o
from deepcord.cli import main
from deepcord.datamodules.splits import split
from deepcord.datamodules.trajectories import Trajectories, scene_of
from deepcord.errors import InputError
from deepcord.graph.fixed import with_fixed_as_priors
from deepcord.graph.starts import chordal_start
from deepcord.groups import SE3
from deepcord.io import load
from deepcord.policy import tuned_schedule
from deepcord.synthetic import paths
from deepcord.synthetic.sensors import with_sensors
from deepcord.training import unroll
from deepcord.training.source import Request

SMALL = ("data.poses=[40,60]", "data.robots=[2,4]", "data.batches_per_epoch=8")


def module(*overrides, root=None):
    with initialize_config_module("deepcord.configs", version_base="1.3"):
        cfg = compose("train", ["data=mixed", f"data_dir={root or 'null'}", *SMALL, *overrides])
    return instantiate(cfg.data, _convert_="all")


def problems(loader):
    return [problem for episode in loader for problem in episode.problems]


def without(*sources):
    return [f"data.sources.{name}.weight=0" for name in sources]


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """Three scenes in TUM's format, short and long, and a test folder that cannot be parsed."""
    root = tmp_path_factory.mktemp("data")
    for folder in ("train", "test"):
        (root / "trajectories" / folder).mkdir(parents=True)
    (root / "trajectories/test/held.txt").write_text("1 2 3")
    scales = {"hall_1": 0.01, "hall_2": 1, "campus_robot1": 2, "campus_robot2": 2, "07": 1}
    for seed, (name, scale) in enumerate(scales.items()):
        poses = paths.facing_forward(scale * paths.helix(300, False, np.random.default_rng(seed)))
        quaternions = Rotation.from_matrix(poses[:, :3, :3]).as_quat()
        rows = np.c_[np.arange(300), poses[:, :3, 3], quaternions]
        np.savetxt(root / f"trajectories/train/{name}.txt", rows)
    return root


def test_every_group_draws_connected_graphs_of_the_asked_size(root):
    data = module("data.groups={SE2:1,SE3:1,Sim3:1,SL4:1}", "data.batches_per_epoch=20", root=root)
    episodes = list(data.train_dataloader())
    groups = [{problem.graph.group.name for problem in each.problems} for each in episodes]
    assert all(len(names) == 1 for names in groups) and len(set.union(*groups)) == 4
    drawn = problems(episodes)
    for problem in drawn:
        graph = problem.graph
        slack = 8 if graph.group.name == "SL4" else 0
        assert 40 - slack <= graph.node_count <= 60 + slack and 2 <= len(problem.partition) <= 4
        assert graph.components().max() == 0 and np.isfinite(graph.cost(problem.start))
    assert len({float(problem.graph.factors.measurements.sum()) for problem in drawn}) == len(drawn)


def test_workers_draw_what_the_main_process_does(root):
    alone, shared = (module(f"data.workers={n}", root=root).train_dataloader() for n in (0, 2))
    torch.testing.assert_close(*([p.start for p in problems(each)] for each in (alone, shared)))


def test_recorded_paths_are_rescaled_to_steps_of_a_metre(root):
    data = module(*without("topologies", "varied", "varied_trajectories"), root=root)
    for problem in problems(data.train_dataloader()) + problems(data.val_dataloader()):
        steps = problem.graph.ground_truth[:, :3, 3].diff(dim=0).norm(dim=1)
        # A metre along the path, so less across a bend.
        assert 0.5 < steps.median() < 1.001


def test_a_scene_stays_on_one_side_and_robots_share_a_frame(root):
    teams = Trajectories(root=str(root)).teams
    names = {side: [[file.stem for file in team] for team in teams[side]] for side in teams}
    assert names[True] and sorted(names[True] + names[False]) == [
        ["07"],
        ["campus_robot1", "campus_robot2"],
        ["hall_1"],
        ["hall_2"],
    ]
    assert (["hall_1"] in names[True]) == (["hall_2"] in names[True])
    sides = split(map(Path, ["MH_03.txt", "MH_04.txt", "V1_01.txt", "V2_01.txt"]), scene_of)
    assert [len({file.name[0] for file in files}) for files in sides.values()] == [1, 1]


def test_the_public_trajectories_make_graphs(data_dir):
    data = module(*without("topologies", "varied"), "data.batches_per_epoch=2", root=data_dir)
    assert set(data.mixture.shares["SE3"]) == {"trajectories", "varied_trajectories"}
    assert all(p.graph.components().max() == 0 for p in problems(data.train_dataloader()))


def test_without_data_it_falls_back_and_says_so(caplog, tmp_path):
    assert set(module().mixture.shares["SE3"]) == {"topologies", "varied"}
    assert "DEEPCORD_DATA is not set" in caplog.text
    assert problems(module(*without("topologies", "varied"), root=tmp_path).val_dataloader())
    assert "fewer than two scenes" in caplog.text


def test_the_chordal_start_is_the_graphs_own_where_it_is_undefined():
    starts = "data.starts={chordal:1,align:0,perturbed:0}"
    (rigid,), (similar,) = (
        module(starts, f"group={g}").validation_problems(1) for g in ("SE3", "Sim3")
    )
    torch.testing.assert_close(rigid.start, chordal_start(rigid.graph))
    torch.testing.assert_close(similar.start, similar.graph.poses)


def test_own_graphs_are_cut_into_pieces_and_split_by_file(tmp_path):
    def measurements(loader):
        drawn = problems(loader)
        assert all(40 <= p.graph.node_count <= 60 for p in drawn)
        assert all(p.graph.components().max() == 0 for p in drawn)
        return {value for p in drawn for value in p.graph.factors.measurements[:, 0, 3].tolist()}

    own = [f"data.folder={tmp_path}", *without("topologies", "varied")]
    main(["generate", "grid", "--poses", "100", "--out", str(tmp_path / "a.g2o")])
    with pytest.raises(Exception, match="too few SE3 graphs") as refusal:
        module(*own)
    assert isinstance(refusal.value.__cause__, InputError)
    main(["generate", "helix", "--poses", "100", "--seed", "1", "--out", str(tmp_path / "b.g2o")])
    data = module(*own)
    assert not measurements(data.train_dataloader()) & measurements(data.val_dataloader())


def test_own_graphs_keep_their_covariances_landmarks_and_priors(tmp_path):
    stated = set()
    for seed in range(2):
        graph, random = generate(poses=90, robots=2, seed=seed), np.random.default_rng(seed)
        graph = with_sensors(graph, random, anisotropy=20, landmarks=6)
        graph = with_fixed_as_priors(graph, np.arange(0, 90, 10))
        write_g2o(tmp_path / f"{seed}.g2o", graph)
        stated |= set(load(tmp_path / f"{seed}.g2o").factors.information.flatten().tolist())
    data = module(f"data.folder={tmp_path}", "data.weight_scales=[1,1]", "data.folder_weight=4")
    drawn = [problem.graph for problem in problems(data.train_dataloader())]
    own = [graph for graph in drawn if graph.landmark_count]
    assert {graph.model for graph in drawn} == {"full"} and 0 < len(own) < len(drawn)
    assert all(set(graph.factors.information.flatten().tolist()) <= stated for graph in own)
    assert any(graph.priors.any() for graph in own)
    for episode in data.train_dataloader():
        assert unroll(tuned_schedule(episode.lockstep), episode, 2).costs.isfinite().all()


def test_a_folder_tells_its_split_and_all_that_it_leaves_out(tmp_path, caplog):
    for seed, (name, group) in enumerate({"a": "SE3", "b": "SE3", "flat": "SE2"}.items()):
        write_g2o(tmp_path / f"{name}.g2o", generate(group=group, poses=60, seed=seed))
    (tmp_path / "c.jrl").write_text("{}")
    with caplog.at_level("INFO"):
        module(f"data.folder={tmp_path}")
    told = {
        record.message.replace(str(tmp_path), "DIR"): record.levelname for record in caplog.records
    }
    assert told["SE3 graphs of DIR: 1 for training, and for validation 1 (b.g2o)."] == "INFO"
    left_out = [message for message, level in told.items() if level == "WARNING"]
    assert any("SE2 graphs of DIR left out: 1 (flat.g2o)" in message for message in left_out)
    assert any("Other files of DIR left out: 1 (c.jrl)" in message for message in left_out)


@pytest.mark.parametrize(
    ("metres", "poses", "step"),
    [(540, 540, 1), (560, 281, 1), (1700, 426, 1), (15_000, 501, 1.5), (100, 500, 1)],
)
def test_the_papers_stride_thins_out_the_whole_recording(metres, poses, step, tmp_path):
    (tmp_path / "trajectories/train").mkdir(parents=True)
    for name in ("east", "west"):
        rows = [[0, 0, 0, 0, 0, 0, 0, 1], [1, metres, 0, 0, 0, 0, 0, 1]]
        np.savetxt(tmp_path / f"trajectories/train/{name}.txt", rows)
    source = Trajectories(root=str(tmp_path), stride="paper")
    graph = source.graph(Request(SE3, 500, 3, False), np.random.default_rng(0))
    steps = graph.ground_truth[:, 0, 3].diff()
    assert (graph.node_count, len(graph.robot_names)) == (poses, 3)
    assert steps[:-1].tolist() == pytest.approx([step] * (poses - 2))


@pytest.mark.parametrize(("most", "closures"), [(None, 0.4 * 100 * 99 / 2), (300, 300)])
def test_the_closures_of_a_path_that_circles_in_one_room_can_be_thinned(most, closures, tmp_path):
    (tmp_path / "trajectories/train").mkdir(parents=True)
    rows = [[t, 2 * np.cos(t / 10), 2 * np.sin(t / 10), 0, 0, 0, 0, 1] for t in range(500)]
    for name in ("east", "west"):
        np.savetxt(tmp_path / f"trajectories/train/{name}.txt", rows)
    source = Trajectories(root=str(tmp_path), stride="paper", most_closures=most)
    graph = source.graph(Request(SE3, 100, 2, False), np.random.default_rng(0))
    assert graph.edge_count - graph.node_count == pytest.approx(closures, rel=0.15)


@pytest.mark.parametrize("name", ["paper_se3", "paper_sl4"])
def test_the_paper_recipes_scatter_every_node_of_the_start(name, tmp_path):
    cfg = configure(tmp_path, f"experiment={name}", "data_dir=null", "data.batch_size=1")
    assert {each.get("stride") for each in cfg.data.sources.values() if each.weight} == {
        None,
        "paper",
    }
    (problem,) = instantiate(cfg.data, _convert_="all").validation_problems(1)
    offsets = SE3.log(problem.graph.group.between(problem.graph.ground_truth, problem.start))
    assert offsets.std(0).tolist() == pytest.approx([0.2] * 3 + [0.5] * 3, rel=0.12)


def test_weight_scales_change_nothing_but_the_weights():
    plain, scaled = (
        module(f"data.weight_scales=[{s},{s}]").validation_problems(1)[0] for s in (1, 0.01)
    )
    torch.testing.assert_close(scaled.graph.factors.weights, 0.01 * plain.graph.factors.weights)
    torch.testing.assert_close(scaled.start, plain.start)


def test_a_share_of_batches_is_under_the_full_model_with_every_sensor():
    data = module("data.full_share=0.5", "data.validation_batches=8", "data.poses=[40,60]")
    batches = [episode.problems for episode in data.val_dataloader()]
    models = [{problem.graph.model for problem in problems} for problems in batches]
    assert {"full"} in models and {"chordal"} in models and max(map(len, models)) == 1
    graphs = [problem.graph for problems in batches for problem in problems]
    kinds = {part.kind.name for graph in graphs for part in graph.factors.by_kind}
    assert kinds == {"pose", "position", "bearing", "range"}
