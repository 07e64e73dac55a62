import csv
import json
import sys
from dataclasses import replace
from importlib.resources import files

import numpy as np
import pytest
import torch
from hydra import compose, initialize_config_module
from hydra.utils import instantiate

import deepcord
from deepcord.errors import InputError
from deepcord.evaluation import runner
from deepcord.evaluation.experiment import evaluate
from deepcord.evaluation.methods import load_method
from deepcord.evaluation.paper import published
from deepcord.graph.starts import chordal_start
from deepcord.io import load, write_g2o
from deepcord.policy.storage import load_policy, save_policy
from deepcord.synthetic import generate
from deepcord.synthetic.sensors import with_sensors

EXPERIMENTS = sorted(
    path.name.removesuffix(".yaml") for path in (files("deepcord.configs") / "evaluation").iterdir()
)
TINY = "data_dir=null graphs=[grid] generated.poses=64 rounds=6 seeds=2 workers=1 wandb=null"


@pytest.fixture
def run(tmp_path):
    def evaluate_with(*overrides, experiment="cost", methods="[dj,cord]"):
        given = [*TINY.split(), f"methods={methods}", f"evaluation={experiment}", "name=test"]
        paths = [f"paths.outputs={tmp_path}", f"paths.run={tmp_path}/run"]
        with initialize_config_module("deepcord.configs", version_base="1.3"):
            return evaluate(compose("eval", [*given, *paths, *overrides]))

    return evaluate_with


@pytest.fixture
def runs_made(monkeypatch):
    made, real = [], runner.run_case
    monkeypatch.setattr(runner, "run_case", lambda case: made.append(case) or real(case))
    return made


def table(findings, title):
    found = next(table for table in findings.tables if table.title.startswith(title))
    return {row[0]: dict(zip(found.columns, row, strict=True)) for row in found.rows}


# These four have protocols, and tests, of their own.
@pytest.mark.parametrize(
    "experiment", sorted(set(EXPERIMENTS) - {"outliers", "live", "noise", "dense"})
)
def test_every_experiment_runs(run, experiment):
    graphs = "tum_fr3_household" if experiment == "sl4" else "grid"
    findings = run(f"graphs={graphs}", "seeds=1", experiment=experiment, methods="[cord]")
    assert findings.tables and all(result.applies for result in findings.results)
    assert "failed" not in (findings.folder / "runs.csv").read_text()
    assert all((findings.folder / f"figures/{name}.png").is_file() for name in findings.figures)
    assert ("simulated" in findings.results[0].case.instance.name) == (experiment == "sl4")


def test_the_outlier_experiment_scores_injected_and_clean_graphs(run):
    findings = run("seeds=1", "outliers.shares=[0.2]", "generated.poses=200", experiment="outliers")
    (injected,) = table(findings, "Injected").values()
    assert int(injected["outliers"]) > 0 and injected["recall"] == "100.0%"
    assert table(findings, "Graphs without")["grid"]["rejected"] == "0"
    assert "Injected outliers" in (findings.folder / "results.md").read_text()


def test_the_noise_experiment_scores_generated_missions(run):
    findings = run(
        "seeds=1", "noise.missions=[SE2]", "noise.grids=[]", "noise.poses=1600", experiment="noise"
    )
    (row,) = table(findings, "Generated").values()
    assert 1 < float(row["median"]) < 1.15 and float(row["coverage"]) > 0.7
    assert 0.5 < float(table(findings, "The network")["SE2 missions, mixed"]["error"]) < 1.2
    assert any("DEEPCORD_DATA" in note for note in findings.notes)


def test_files_agree_with_each_other(run):
    findings = run()
    document = json.loads((findings.folder / "results.json").read_text())
    rows = list(csv.DictReader((findings.folder / "runs.csv").read_text().splitlines()))
    assert document["version"] == 1 and len(rows) == 2 * (1 + 2)
    lossy = [r["costs"][6] for r in document["runs"] if r["method"] == "dj" and r["delay"]]
    assert lossy[0] != lossy[1]
    cell = table(findings, "Cost after 6 rounds: lossy")["grid"]["dj"]
    assert float(cell) == pytest.approx(np.mean(lossy))
    assert cell in (findings.folder / "results.md").read_text()


def test_only_new_or_damaged_runs_are_made_again(run, runs_made, tmp_path, monkeypatch):
    first = run("regimes=synchronous")
    assert run("regimes=synchronous").tables == first.tables and len(runs_made) == 2
    next(tmp_path.rglob(f"{runs_made[0].key}.npz")).write_bytes(b"PK\x03\x04cut")
    run("regimes=synchronous", "+method.cord.faithful=true")
    assert len(runs_made) == 4
    run("regimes=synchronous", "generated.seed=1")
    assert len(runs_made) == 6
    monkeypatch.setattr("deepcord.evaluation.experiment.source_digest", lambda: "edited")
    run("regimes=synchronous")
    assert len(runs_made) == 8


def test_the_trained_policy_joins_once_it_exists_and_is_keyed_by_weights(run, runs_made, tmp_path):
    def labels():
        findings = run("regimes=synchronous", methods="[dj,trained]")
        return [result.case.method.label for result in findings.results if result.finished]

    assert labels() == ["dj"]
    with initialize_config_module("deepcord.configs", version_base="1.3"):
        config = compose("train").policy
    for seed in (0, 0, 1):
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            save_policy(instantiate(config), tmp_path / "policy.safetensors")
        assert labels() == ["dj", "trained"]
    assert [case.method.label for case in runs_made] == ["dj", "trained", "trained"]


def test_a_trained_policy_is_scored_at_its_levels(run, tmp_path):
    for name, shipped in (("adaptive_1", "deepcord_1"), ("adaptive_2", "deepcord")):
        save_policy(load_policy(name), tmp_path / "policy.safetensors")
        ours, theirs = run("regimes=synchronous", methods=f"[trained,{shipped}]").results
        assert ours.cost == theirs.cost


@pytest.mark.parametrize("target", ["Own", "made"])
def test_a_change_to_a_users_policy_changes_its_results(target, run, tmp_path, monkeypatch):
    def gap(rate):
        (tmp_path / "own.py").write_text(
            "from deepcord.policy.schedule import Schedule, heavy_ball\n"
            f"made = lambda: heavy_ball({rate}, 3)\n"
            "class Own(Schedule):\n"
            f"    def __init__(self): super().__init__(1 / {rate}, 1.0)\n"
        )
        monkeypatch.delitem(sys.modules, "own", raising=False)
        method = f"+method.own={{name:deepcord,levels:1,policy:{{_target_:own.{target}}}}}"
        return run("regimes=synchronous", method, methods="[own]").results[0].gaps[-1]

    monkeypatch.syspath_prepend(tmp_path)
    assert gap(0.001) > 5 * gap(1)


def test_the_central_solver_gets_the_whole_graph(run):
    (result,) = run("rounds=20", methods="[central]").results
    assert result.gaps[-1] < 1e-6 and result.bytes_spent == 0


def test_workers_give_the_same_results(run):
    assert run("workers=2", "paths.cache=null").tables == run().tables


def test_marked_cells_keep_their_rows(run, monkeypatch):
    real = runner.run

    def rigged(solver, problem, links, *rest):
        result = real(solver, problem, links, *rest)
        rising = result.costs[0] * np.arange(1, 8)
        return replace(result, costs=rising) if links.seed == 1 else result

    monkeypatch.setattr(runner, "run", rigged)
    findings = run("regimes=lossy", "robots=[2,100]", "target_gap=1e-7", methods="[dj]")
    cell = table(findings, "Gap after 6 rounds: lossy, 2 robots")["grid"]["dj"]
    assert cell == f"{(findings.results[0].gaps[-1] + 1) / 2:.1e} (diverged 1/2)"
    assert table(findings, "Gap after 6 rounds: lossy, 100 robots")["grid"]["dj"] == "n/a"
    rounds = table(findings, "Rounds to gap 1e-07: lossy, 2 robots")
    assert rounds["grid"]["dj"].startswith(">6") and rounds["within 6"]["dj"] == "0 of 1"


def test_a_listed_optimum_is_used_only_for_its_own_graph(run, tmp_path):
    folder = tmp_path / "mine"
    graph = generate("helix", poses=30)
    write_g2o(folder / "a.g2o", graph, graph.poses)
    graph = load(folder / "a.g2o")
    entry = {"poses": 30, "edges": graph.edge_count, "optimum": 0.125}
    chordal = graph.cost(chordal_start(graph))
    for factor, trusted in [(1, True), (1.01, False)]:
        listing = {"a": entry | {"chordal": factor * chordal}}
        (folder / "reference.json").write_text(json.dumps(listing))
        findings = run(f"suite={folder}", "graphs=[a,b]", "reports=[cost]", methods="[dj]")
        assert (findings.results[0].case.instance.optimum == 0.125) == trusted
        assert "left out: b" in findings.notes[0]


def test_the_paper_is_quoted_only_for_its_own_runs(run, data_dir):
    chosen = f"data_dir={data_dir}", "graphs=parking-garage", "regimes=lossy", "reports=[cost]"
    short = run(*chosen, "seeds=1", methods="[dj]").results[0].case
    case = replace(short, rounds=100)
    assert published(case, "cost") == 1.283
    recut = replace(case, condition=replace(case.condition, robots=2))
    lookalike = replace(case, instance=replace(case.instance, optimum=1.3))
    assert [published(other, "cost") for other in (short, recut, lookalike)] == [None] * 3


def test_wandb_gets_tables_and_figures_offline(run):
    findings = run("wandb={mode:offline}", "reports=[gap]", methods="[dj]")
    (logged,) = findings.folder.glob("wandb/offline-run-*")
    assert len(list(logged.rglob("*.table.json"))) == len(findings.tables) + 1
    assert len(list(logged.rglob("*.png"))) == 1


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("methods=[nobody]", "Choose from"),
        ("reports=[novel]", "Choose from"),
        ("seeds=0", "at least 1"),
        ("rounds=many", "rounds"),
        ("+method.dj.colour=red", "method dj"),
        ("+method.cord.policy=missing.safetensors", "no policy file"),
        ("suite=nowhere", "not a folder"),
        ("suite=benchmarks", "make data"),
    ],
)
def test_bad_settings_are_refused_before_any_run(run, runs_made, override, message):
    with pytest.raises(InputError, match=message):
        run(override)
    assert not runs_made


@pytest.mark.parametrize(
    ("definition", "used"),
    [
        ({"name": "deepcord", "levels": 1, "coarse_budget": 4}, {"name", "levels"}),
        ({"name": "dj", "safeguard": False, "overlap": 2}, {"name"}),
        ({"name": "cord", "faithful": True, "policy": "adaptive_1"}, {"name", "faithful"}),
        ({"name": "cord", "policy": "adaptive_1"}, {"name", "levels", "policy"}),
    ],
)
def test_a_method_passes_over_options_that_its_solver_has_no_use_for(definition, used):
    assert load_method("mine", definition).options.keys() == used


def test_bytes_are_set_beside_those_of_shipping_the_graph(run):
    findings = run("regimes=[synchronous]", experiment="bytes", methods="[deepcord,exact]")
    compact, _ = findings.results
    graph = compact.case.instance.graph
    shipped = (graph.edge_count * 44 + graph.node_count * 28) * 3 / 4
    assert float(table(findings, "Bytes to ship")["grid"]["bytes"]) == pytest.approx(shipped, 0.01)
    row = table(findings, "Bytes to the end")["grid"]
    assert float(row["deepcord"]) == pytest.approx(compact.record.bytes_sent[-1] / shipped, 0.01)
    assert float(row["deepcord"]) < float(row["exact"]) / 2


def test_runs_end_at_the_stop_gap_and_the_links_table_counts_them_as_whole_runs_do(run):
    settings = "rounds=60", "regimes=[synchronous]"
    whole = run(*settings, "reports=[rounds]", "target_gap=1e-5", methods="[cord_2]")
    cut = run(*settings, "reports=[links]", "stop_gap=1e-5", methods="[cord_2]")
    rounds = int(table(whole, "Rounds to gap")["grid"]["cord_2"])
    assert len(cut.results[0].record.costs) == rounds + 1 < len(whole.results[0].record.costs)
    row = table(cut, "Rounds and bytes")["synchronous"]
    assert float(row["rounds to 0.001"]) < float(row["rounds to 1e-05"]) == rounds


def test_files_are_read_under_the_model_that_is_asked_for(run, tmp_path):
    graph = with_sensors(
        generate("grid", poses=40, robots=2), np.random.default_rng(0), anisotropy=9
    )
    (folder := tmp_path / "graphs").mkdir()
    write_g2o(folder / "grid.g2o", graph)
    for model in ("chordal", "full"):
        instance = run(f"suite={folder}", f"cost_model={model}").results[0].case.instance
        best = deepcord.solve(
            load(folder / "grid.g2o", model=model), solver="central", robust=False
        )
        assert instance.optimum == pytest.approx(best.cost, rel=1e-5)
