const data = JSON.parse(byId("data").textContent);
const { summary, scene } = data;
const names = summary.robot_names;
const hiddenRobots = new Set();

function checkbox(id, checked, onchange, ...label) {
  return element("label", {}, element("input", { type: "checkbox", autocomplete: "off", id, checked, onchange }), ...label);
}

/** The tooltip has the whole id. A prior is from no node. */
function nodeLabel(id, name, robot) {
  return id === null ? "" : element("span", { title: id }, `${name} (robot ${robot})`);
}

function showSummary() {
  const [node, owner] = scene.cloud ? ["submap", "session"] : ["pose", "robot"];
  const size = [counted(summary.poses, node), counted(summary.edges, "edge"), counted(names.length, owner)];
  byId("subject").textContent = [
    ...inputsOf(summary), summary.group, `${summary.model} model`, ...size, `solver ${summary.solver}`,
  ].join(" · ");
  const error = summary.trajectory_error;
  const share = summary.matched_poses < summary.poses ? `${formatCount(summary.matched_poses ?? 0)} of ` : "";
  const matched = share + counted(summary.poses, "pose");
  const figures = {
    Status: summary.status.replace("_", " "),
    Cost: `${formatNumber(summary.initial_cost, 6)} → ${formatNumber(summary.cost, 6)}`,
    Rounds: formatCount(summary.rounds),
    "Trajectory error (RMS)": error !== null && `${formatNumber(error, 3)} m over ${matched}`,
    Rejected: summary.robust && data.rejected_tally,
    Sent: formatBytes(summary.bytes_sent),
    Time: `${formatNumber(summary.seconds, 3)} s`,
  };
  showFigures(summary.warnings, figures);
  const status = byId("figures").firstChild;
  status.className = `status ${summary.status}`;
  if (summary.status !== "converged") status.append(element("p", { className: "note" }, data.advice));
}

function showTables(map) {
  const most = Math.max(1, ...data.bytes_by_robot);
  const robots = names.map((name, robot) => {
    const sent = data.bytes_by_robot[robot];
    const meter = coloured("div", "meter", robotColour(robot));
    meter.style.width = `${(100 * sent) / most}%`;
    const label = element("span", { title: name }, swatch(robotColour(robot)), name);
    return [label, formatCount(data.poses_by_robot[robot]), formatBytes(sent), meter];
  });
  fillTable(byId("robots"), ["Robot", "Poses", "Bytes sent", ""], robots);

  const listed = (deviations) => deviations.map((each) => formatNumber(each, 2)).join(", ");
  const noise = (summary.noise ?? []).map((row) =>
    [row.robot, row.class, formatCount(row.count), listed(row.stated), listed(row.found)]);
  fillTable(byId("noise"), ["Robot", "Class", "Count", "Stated", "Found"], noise);
  byId("estimated").hidden = !noise.length;

  const rejected = summary.rejected_edges.map((edge) => [
    edge.kind,
    nodeLabel(edge.from, edge.from_name, edge.from_robot),
    nodeLabel(edge.to, edge.to_name, edge.to_robot),
    edge.edge ?? "",
    edge.cost === null ? "not finite" : formatNumber(edge.cost),
  ]);
  fillTable(byId("rejected"), ["Kind", "From", "To", "Edge", "Cost in the solution"], rejected);
  [...byId("rejected").rows].slice(1).forEach((row, index) => {
    if (map.endsOf(index)[0] < 0) return;
    const onclick = () => {
      for (const pose of map.endsOf(index)) hiddenRobots.delete(map.owners[pose]);
      byId("show-rejected").checked = map.shown.rejected = true;
      for (const other of byId("rejected").rows) other.ariaSelected = other === row;
      map.centreOn(index);
      showHidden(map);
      byId("after").scrollIntoView({ block: "nearest" });
    };
    Object.assign(row, { tabIndex: 0, onclick, onkeydown: ({ key }) => void (key === "Enter" && onclick()) });
  });
  byId("outliers").hidden = !rejected.length;
  byId("outlier-note").textContent = `Choose a row to see it on the map. ${formatCount(rejected.length)} are listed, and rejected.csv has all`;
}

function showCharts() {
  const above = byId("above-least").checked;
  const least = summary.costs.reduce((a, b) => Math.min(a, b));
  const values = above ? summary.costs.map((cost) => cost - least) : summary.costs;
  const name = above ? "cost above the least" : "cost";
  lineChart(byId("cost"), [...values.keys()], [{ name, colour: "#1c2430", values }]);
  if (!data.parameters) return;
  const { rounds } = data.parameters;
  const history = decode(data.parameters.values, Float32Array);
  document.querySelectorAll("#parameters .chart").forEach((holder, parameter) => {
    const series = names.map((name, robot) => {
      const first = (parameter * names.length + robot) * rounds.length;
      return { name, colour: robotColour(robot), values: history.subarray(first, first + rounds.length) };
    });
    lineChart(holder, rounds, series.filter((_, robot) => !hiddenRobots.has(robot)));
  });
}

function showHidden(map) {
  names.forEach((_, robot) => (byId("legend").children[robot].ariaPressed = !hiddenRobots.has(robot)));
  map.redraw();
  showCharts();
}

function showLegend(map) {
  const buttons = names.map((name, robot) => {
    const onclick = (event) => {
      if (event.shiftKey) names.forEach((_, other) => hiddenRobots.add(other));
      if (!hiddenRobots.delete(robot)) hiddenRobots.add(robot);
      showHidden(map);
    };
    const title = `Robot ${name}: click to hide or show, shift-click to show alone`;
    return element("button", { onclick, title, ariaPressed: "true" }, swatch(robotColour(robot)), name);
  });
  const showAll = () => {
    hiddenRobots.clear();
    showHidden(map);
  };
  byId("legend").append(...buttons, element("button", { onclick: showAll }, "All robots"));
}

function showControls(map) {
  const layer = (name, colour, text) => {
    const toggle = (event) => {
      map.shown[name] = event.target.checked;
      map.redraw();
    };
    byId("layers").append(checkbox(`show-${name}`, true, toggle, swatch(colour), text));
  };
  for (const [kind, text] of Object.entries({ loops: "Loop closures", sensors: scene.sensors, rejected: "Rejected" })) {
    const [count, drawn] = [scene.edge_counts[kind], map.edges[kind].length / 2];
    const share = drawn < count ? `${formatCount(drawn)} of ` : "";
    if (count) layer(kind, EDGE_COLOURS[kind], `${text} (${share}${formatCount(count)})`);
  }
  if (summary.landmarks) layer("landmarks", LANDMARK_COLOUR, `Landmarks (${formatCount(summary.landmarks)})`);
  if (map.cloud) {
    layer("paths", robotColour(0), "Paths");
    const recolour = (event) => {
      map.cloud.bySession = event.target.checked;
      map.redraw();
    };
    byId("layers").append(checkbox("by-session", false, recolour, "Colour by session"));
  }
  if (map.layers.truth) layer("truth", TRUTH_COLOUR, "Ground truth");
}

function showMap() {
  const source = byId("source");
  source.append(new Option("solver's start", "start"));
  if (scene.layers.input) source.append(new Option(scene.cloud ? "each session's chain" : "input poses", "input"));
  const panes = new Map([[byId("before"), "start"], [byId("after"), "solution"]]);
  const map = new TrajectoryMap(scene, panes, hiddenRobots);
  const costOf = (layer) => `cost ${data.costs[layer] === null ? "not finite" : formatNumber(data.costs[layer], 6)}`;
  source.onchange = () => {
    panes.set(byId("before"), source.value);
    byId("cost-before").textContent = costOf(source.value);
    map.fit();
  };
  byId("cost-after").textContent = costOf("solution");
  map.reset();
  source.onchange();
  showLegend(map);
  showControls(map);
  const sampled = data.parameters?.rounds.length ?? summary.rounds;
  const thinned = map.joined.length < summary.poses;
  byId("footnote").textContent =
    (map.cloud
      ? `It draws ${counted(map.cloud.owners.length, "point")}, in the first submap's units. map.ply has ${formatCount(summary.points)}. `
      : "The map has the solution's frame; the poses before and any ground truth are rigidly aligned to it. ") +
    "A dot marks each robot's first pose." +
    (data.rejected_count ? " A red ring marks the middle of a rejected measurement, or its only pose." : "") +
    (thinned ? ` It draws ${formatCount(map.joined.length)} of the poses.` : "") +
    (sampled < summary.rounds ? ` m, d and dt are shown for ${formatCount(sampled)} of the rounds.` : "");
  return map;
}

showSummary();
if (data.rejected_count) byId("cost-title").textContent = "Cost of the accepted edges, by round";
byId("parameters").hidden = !data.parameters;
byId("cost-options").append(checkbox("above-least", false, showCharts, "Subtract the least"));
const map = showMap();
showTables(map);
new ResizeObserver(showCharts).observe(byId("cost"));
