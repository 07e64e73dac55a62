import json
import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from browser import CHROMIUM, Browser
from mistakes import EXPECTED, every_mistake
from scenes import written

import deepcord
from deepcord.graph import Partition
from deepcord.report.scene import EDGE_LIMIT, POSE_LIMIT

NAMES = ("</script><script>window.ran=1</script>", "<img src=x onerror=ran=1>", "<!--$data&amp;")
RED, BLUE, ORANGE = (224, 36, 36), (31, 111, 197), (239, 145, 0)


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    if CHROMIUM is None:
        pytest.skip("chromium is not on PATH")
    browser = Browser(tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()


@pytest.fixture(scope="module")
def solution():
    solved = deepcord.solve(deepcord.generate("sphere", poses=90, robots=3), rounds=8)
    ends = solved.graph.factors.edges.numpy()
    rejected = np.zeros(len(ends), dtype=bool)
    rejected[np.flatnonzero(np.ptp(ends, axis=1) > 1)[:6]] = True
    return replace(solved, rejected=rejected)


@pytest.fixture
def show(browser, tmp_path):
    def show(solution, *window):
        solution.save(tmp_path)
        browser.open(tmp_path / "report.html", *window)
        return browser

    yield show
    assert browser.problems() == []
    assert browser.requests() == [(tmp_path / "report.html").as_uri()]


def texts(page, selector):
    return page.evaluate(f"[...document.querySelectorAll('{selector}')].map(n => n.textContent)")


def picture(page, pane="after"):
    return page.evaluate(f"byId('{pane}').toDataURL()")


def painted(page, colour):
    """[k, 2] the pixels of the solution's pane that have this colour."""
    return np.array(
        page.evaluate(f"""{{
            const {{width, height}} = byId('after'), found = [];
            const rgba = byId('after').getContext('2d').getImageData(0, 0, width, height).data;
            for (let i = 0; i < width * height; i++)
                if ({list(colour)}.every((value, k) => Math.abs(rgba[4 * i + k] - value) < 6))
                    found.push([i % width, Math.floor(i / width)]);
            return found;
        }}""")
    )


def test_the_page_shows_the_solution(show, solution):
    page = show(solution)
    assert all(len(painted(page, colour)) > 20 for colour in (RED, BLUE, ORANGE))
    assert picture(page, "before") != picture(page)
    figures = dict(zip(texts(page, "dt"), texts(page, "dd"), strict=True))
    assert float(figures["Cost"].split("→")[1]) == pytest.approx(solution.cost, rel=1e-5)
    assert figures["Trajectory error (RMS)"] == f"{solution.trajectory_error:.3g} m over 90 poses"
    assert figures["Rejected"] == "6 loop closures"
    assert texts(page, "#rejected td:nth-child(2)") == [
        f"pose {edge['from_robot']}{edge['from'] % 2**48} (robot {edge['from_robot']})"
        for edge in solution.rejected_edges
    ]
    sent = [f"{count / 1000:.3g} kB" for count in solution.bytes_by_robot]
    assert texts(page, "#robots td:nth-child(3)") == sent


def figure(page, name):
    return texts(page, "dd")[texts(page, "dt").index(name)]


def test_every_kind_of_rejection_is_counted_listed_and_drawn(show):
    solution = every_mistake()
    page = show(solution)
    assert texts(page, "#rejected td:first-child") == [kind for kind, *_ in EXPECTED]
    assert texts(page, "#rejected td:nth-child(3)")[2] == "landmark l7 (robot a)"
    assert "Rejected (8)" in texts(page, "#layers label")
    fixes = solution.graph.priors & solution.rejected & (solution.graph.factors.kinds == 1).numpy()
    page = show(replace(solution, rejected=fixes))
    assert figure(page, "Rejected") == "1 GPS fix, 1 prior"
    assert np.ptp(painted(page, RED), 0) == pytest.approx([12, 12], abs=2)


def test_a_clean_solve_has_no_table_of_rejections(show, solution):
    page = show(replace(solution, rejected=np.zeros_like(solution.rejected)))
    assert figure(page, "Rejected") == "nothing" and page.evaluate("byId('outliers').hidden")
    assert texts(page, "#cost-title") == ["Cost by round"] and len(painted(page, RED)) == 0


def test_ground_truth_for_every_third_pose(show, solution):
    truth = solution.poses.clone()
    truth[torch.arange(90) % 3 > 0] = torch.nan
    truth[:, :3, 3] *= 1.1
    page = show(replace(solution, graph=replace(solution.graph, ground_truth=truth)))
    assert figure(page, "Trajectory error (RMS)").endswith(" m over 30 of 90 poses")
    with_truth = picture(page)
    page.click("#show-truth")
    assert picture(page) != with_truth


def test_hovering_reads_each_parameter(show, solution):
    distinct = np.arange(8.0 * 3 * 3).reshape(8, 3, 3) + 100
    page = show(replace(solution, parameters=distinct))
    for parameter in range(3):
        chart = f"#parameters section:nth-child({parameter + 1})"
        page.mouse("mouseMoved", f"{chart} svg")
        name, round_, value = re.split(", round |: ", texts(page, f"{chart} .readout")[0])
        assert float(value) == distinct[int(round_) - 1, "abc".index(name), parameter]


def test_pan_zoom_and_rotate(show, solution):
    page = show(solution)
    fitted, blue = picture(page), painted(page, BLUE)
    page.drag("#before", 12, -8)
    assert painted(page, BLUE).mean(0) - blue.mean(0) == pytest.approx([12, -8], abs=2)
    page.mouse("mouseWheel", "#after", deltaX=0, deltaY=np.log(2) / 0.002)
    page.evaluate("null")
    assert np.ptp(painted(page, BLUE), 0) == pytest.approx(np.ptp(blue, 0) / 2, abs=6)
    page.click("#fit")
    assert picture(page) == fitted
    page.drag("#after", 40, -90, shift=True)
    page.click("#fit")
    assert picture(page) != fitted


def test_toggles(show, solution):
    page = show(solution)
    page.click("#show-rejected")
    assert len(painted(page, RED)) == 0
    page.click("#legend button")
    assert len(painted(page, BLUE)) == 0 < len(painted(page, ORANGE))
    assert len(texts(page, "#parameters path")) == 3 * 2
    for toggle in "#show-truth", "#show-loops":
        earlier = picture(page)
        page.click(toggle)
        assert picture(page) != earlier


def test_landmarks_are_drawn(show):
    solution = deepcord.solve(deepcord.generate("grid", poses=64, robots=2, landmarks=5), rounds=2)
    page, brown = show(solution), (0x7A, 0x4B, 0x00)
    assert len(painted(page, brown)) > 40 and "Landmarks (5)" in texts(page, "#layers label")


def test_names_stay_text(show, solution):
    partition = replace(solution.partition, names=NAMES)
    page = show(replace(solution, partition=partition, warnings=NAMES))
    assert texts(page, "#legend button")[:3] == texts(page, "#warnings li") == list(NAMES)
    assert page.evaluate("[window.ran, document.images.length]") == [None, 0]


@pytest.mark.parametrize("group", ["SE2", "SL4"])
def test_a_bare_solve_of_no_rounds(show, group):
    graph = replace(deepcord.generate(group=group, poses=20), poses=None, ground_truth=None)
    page = show(deepcord.solve(graph, solver="central", rounds=0))
    assert len(painted(page, BLUE)) > 20
    assert page.evaluate("[byId('parameters').hidden, byId('outliers').hidden]") == [True, True]
    assert ("3D" in texts(page, "#views button")) == (group == "SL4")


def test_utm_coordinates_keep_their_detail(show, solution):
    near = painted(show(solution), BLUE)
    shift = torch.eye(4, dtype=torch.float64)
    shift[:2, 3] = torch.tensor([5e5, 9e6])
    far = painted(show(replace(solution, poses=shift @ solution.poses)), BLUE)
    assert len(set(map(tuple, near)) ^ set(map(tuple, far))) < 0.02 * len(near)


def test_a_large_scene_is_drawn_whole_once_it_rests(show, solution):
    graph = deepcord.generate("helix", poses=12_000, robots=3, loop_density=0.01)
    poses = {"poses": graph.ground_truth, "start": graph.poses}
    page = show(
        replace(solution, graph=graph, partition=Partition.of(graph), rejected=None, **poses)
    )
    page.drag("#after", 10, 10)
    page.evaluate("new Promise(done => setInterval(() => map.stride === 1 && done(), 20))")
    assert len(painted(page, BLUE)) > 20


def test_a_large_team_gives_a_small_page(solution):
    count, robots, rounds = 100_000, 64, 2000
    rng = np.random.default_rng(0)
    chain = np.column_stack([np.arange(count - 1), np.arange(1, count)])
    edges = np.vstack([chain, rng.integers(count, size=(2 * EDGE_LIMIT, 1)) // 2 + [0, 50]])
    poses = torch.eye(3, dtype=torch.float64).repeat(count, 1, 1)
    graph = deepcord.FactorGraph.from_arrays("SE2", edges, poses[:1].expand(len(edges), 3, 3))
    large = replace(
        solution,
        graph=replace(graph, poses=poses, ground_truth=poses),
        partition=Partition.contiguous(count, robots),
        poses=poses,
        start=poses,
        rejected=None,
        bytes_by_robot=np.ones(robots, dtype=int),
        parameters=np.ones((rounds, robots, 3)),
    )
    page = large._report(large.summary())
    data = json.loads(re.search('type="application/json">(.*)</script>', page)[1])
    assert data["format_version"] == 2
    assert POSE_LIMIT <= data["scene"]["offsets"][-1] <= POSE_LIMIT + 2 * (EDGE_LIMIT + robots)
    assert len(page) < 4e6


def test_a_cloud_is_drawn_before_and_after_by_colour_or_by_session(show, tmp_path):
    written(tmp_path / "submaps", count=20, sessions=2)
    page = show(deepcord.fuse(tmp_path / "submaps"))
    assert "20 submaps" in texts(page, "#subject")[0]
    page.click("#show-paths")
    wall = (215, 205, 190)
    assert len(painted(page, wall)) > 1000 > 50 * len(painted(page, ORANGE))
    assert picture(page, "before") != picture(page)
    page.click("#by-session")
    assert min(len(painted(page, BLUE)), len(painted(page, ORANGE))) > 1000
    assert not len(painted(page, wall))


def test_a_short_rejected_closure_has_a_marker_that_its_row_centres(show):
    solution = deepcord.solve(
        deepcord.generate("grid", group="SE2", poses=2500, robots=2), rounds=2
    )
    loops = np.flatnonzero(np.ptp(solution.graph.factors.edges.numpy(), axis=1) > 1)
    rejected = np.isin(np.arange(solution.graph.edge_count), loops[[3, -3]])
    page = show(replace(solution, rejected=rejected))
    middle = np.array(page.evaluate("[byId('after').width / 2, byId('after').height / 2]"))

    def ringed():
        radii = np.linalg.norm(painted(page, RED) - middle, axis=1)
        return (abs(radii - 14) < 2).sum() > 80

    assert len(painted(page, RED)) > 25 and not ringed()
    page.click("#legend button")
    page.click("#rejected tr:nth-child(2)")
    assert ringed() and len(painted(page, BLUE))
    first = picture(page)
    page.evaluate("byId('rejected').rows[2].focus()")
    page.call("Input.dispatchKeyEvent", type="keyDown", key="Enter")
    assert ringed() and picture(page) != first


def test_reset_undoes_a_turn_and_a_new_window_refits(show):
    page = show(deepcord.solve(deepcord.generate(group="SE2", poses=100, robots=2), rounds=2))
    fitted = picture(page)
    page.drag("#after", 70, 0, shift=True)
    page.click("#fit")
    assert picture(page) != fitted
    page.click("#reset")
    assert picture(page) == fitted
    page.resize(800, 600)
    page.evaluate("null")
    resized = picture(page)
    page.click("#reset")
    assert picture(page) == resized != fitted


def test_controls_and_picture_agree_after_going_back(show, solution):
    page = show(solution)
    starts = {"start": picture(page, "before")}
    page.evaluate("(byId('source').value = 'input', byId('source').onchange())")
    starts["input"] = picture(page, "before")
    page.click("#show-rejected")
    page.leave_and_come_back()
    assert page.evaluate("byId('show-rejected').checked") == bool(len(painted(page, RED)))
    assert picture(page, "before") == starts[page.evaluate("byId('source').value")]


def test_each_status_has_a_look_of_its_own(show, solution):
    looks = set()
    for status in ("converged", "round_limit", "diverged"):
        page = show(replace(solution, status=deepcord.Status(status)))
        looks.add(page.evaluate("getComputedStyle(document.querySelector('.status')).background"))
        assert (deepcord.Status(status).advice in texts(page, ".status p")) == (
            status != "converged"
        )
    assert len(looks) == 3


def test_the_page_names_its_input_its_model_and_each_pictures_cost(show, tmp_path):
    deepcord.write_g2o(tmp_path / "yard.g2o", deepcord.generate(poses=64, robots=2, ranges=9))
    solution = deepcord.solve(graph := deepcord.load(tmp_path / "yard.g2o"))
    page = show(solution)
    assert texts(page, "#subject")[0].startswith("yard.g2o · SE3 · full model")
    loops = graph.edge_count - 62 - 9
    assert {"Ranges (9)", f"Loop closures ({loops})"} <= set(texts(page, "#layers label"))

    def cost():
        return float(texts(page, "#cost-before")[0][5:].replace(",", ""))

    assert texts(page, "#cost-before")[0][5:] == figure(page, "Cost").split(" →")[0]
    assert cost() == pytest.approx(graph.cost(solution.start, solution.landmarks), rel=1e-5)
    page.evaluate("(byId('source').value = 'input', byId('source').onchange())")
    assert cost() == pytest.approx(graph.cost(graph.poses), rel=1e-5)


def test_on_a_phone_one_finger_scrolls_and_two_pinch(show, solution):
    page = show(solution, 390, 700, True)
    page.middle("#after")
    fitted, scale, top = picture(page), page.evaluate("map.scale"), page.evaluate("scrollY")
    page.swipe("#after", [(-30, 0), (-60, 0)], [(30, 0), (60, 0)])
    assert page.evaluate("[map.scale, scrollY, visualViewport.scale]") == pytest.approx(
        [2 * scale, top, 1]
    )
    page.evaluate("map.reset()")
    page.swipe("#after", [(0, 50), (0, -100)])
    assert page.evaluate("scrollY") > top + 50 and picture(page) == fitted
