const data = JSON.parse(byId("data").textContent);
const { summary, offsets } = data;
const { robots, meetings } = summary;
const truth = decode(data.truth, Float32Array);
const frames = decode(data.frames, Float32Array);
const endOfReunion = summary.seconds + summary.reunion_seconds;
const metres = (error) => (error === null ? "not finite" : `${formatNumber(error, 3)} m`);

function showSummary() {
  const size = [counted(summary.poses, "pose"), counted(robots.length, "robot")];
  byId("subject").textContent = [summary.group, ...size, `${formatNumber(summary.seconds)} s`].join(" · ");
  const most = (name) => Math.max(...robots.map((robot) => robot[name])) / endOfReunion;
  showFigures(summary.warnings, {
    "Running error": metres(summary.running_error),
    "Final error": metres(summary.final_error),
    "Most sent": `${formatBytes(most("bytes_sent"))}/s`,
    "Most of a core": `${formatNumber(100 * most("processor_seconds"), 2)}%`,
  });
  const label = (robot, index) => element("span", {}, swatch(robotColour(index)), robot.name);
  byId("legend").append(...robots.map(label));
  const rows = robots.map((robot, index) => [
    label(robot, index),
    formatCount(robot.poses),
    formatBytes(robot.bytes_sent),
    formatCount(robot.rejected),
    robot.aligned.join(", ") || "nobody",
  ]);
  fillTable(byId("team"), ["Robot", "Poses", "Bytes sent", "Rejected", "Shares its frame with"], rows);
}

/** From the map's coordinates to the canvas's, so that all of the truth fits. */
function viewOf(canvas) {
  const [[left, right], [low, high]] = [0, 1].map((axis) => {
    const values = truth.filter((_, k) => k % 2 === axis);
    return [Math.min(...values), Math.max(...values)];
  });
  const scale = 0.85 * Math.min(canvas.width / (right - left || 1), canvas.height / (high - low || 1));
  return (points, k) => [
    canvas.width / 2 + scale * (points[2 * k] - (left + right) / 2),
    canvas.height / 2 - scale * (points[2 * k + 1] - (low + high) / 2),
  ];
}

function drawMap(frame, now) {
  const canvas = byId("film");
  [canvas.width, canvas.height] = [canvas.clientWidth, canvas.clientHeight].map((n) => n * devicePixelRatio);
  const [pen, view] = [canvas.getContext("2d"), viewOf(canvas)];
  const stroke = (colour, width, points) => {
    Object.assign(pen, { strokeStyle: colour, lineWidth: width * devicePixelRatio, lineCap: "round" });
    pen.beginPath();
    points.forEach((point) => pen.lineTo(...point));
    pen.stroke();
  };
  const known = robots.map((_, robot) =>
    Array.from({ length: offsets[robot + 1] - offsets[robot] }, (_, k) => offsets[robot] + k)
      .filter((k) => Number.isFinite(frame[2 * k])));
  known.forEach((poses) => stroke("#b9c0ca", 1, poses.map((k) => view(truth, k))));
  const paths = known.map((poses) => poses.map((k) => view(frame, k)));
  paths.forEach((path, robot) => {
    stroke(robotColour(robot), 2, path);
    if (path.length) stroke(robotColour(robot), 11, [path.at(-1), path.at(-1).map((n) => n + 0.01)]);
  });
  pen.setLineDash([6, 6]);
  for (const [a, b, from, to] of meetings) {
    if (from <= now && now < to && paths[a].length && paths[b].length) {
      stroke("#1c2430", 1.5, [paths[a].at(-1), paths[b].at(-1)]);
    }
  }
}

/** One row for each robot. Returns a function that marks a time. */
function drawContacts() {
  const holder = byId("contacts");
  holder.innerHTML = "<svg></svg>";
  const svg = holder.firstChild;
  const [left, right, bottom] = [34, holder.clientWidth - 14, holder.clientHeight - 32];
  const x = (time) => left + ((right - left) * time) / endOfReunion;
  const row = (bottom - 8) / robots.length;
  const lane = (0.8 * row) / Math.max(1, robots.length - 1);
  addShape(svg, "rect", { x: x(summary.seconds), width: right - x(summary.seconds), y: 8, height: bottom - 8, fill: "#eef1f5" });
  addShape(svg, "text", { x: right, y: bottom + 30, "text-anchor": "end" }, "reunion");
  robots.forEach(({ name }, robot) => {
    if (robot % Math.ceil(12 / row) === 0) {
      addShape(svg, "text", { x: left - 6, y: 12 + (robot + 0.4) * row, "text-anchor": "end" }, name);
    }
  });
  for (const [a, b, from, to] of meetings) {
    for (const [robot, other] of [[a, b], [b, a]]) {
      const y = 8 + robot * row + lane * (other - (other > robot));
      const size = { width: Math.max(1, x(to) - x(from)), height: Math.max(1, lane) };
      addShape(svg, "rect", { class: "meeting", x: x(from), y, ...size, fill: robotColour(other) });
    }
  }
  labelAxis(svg, x, endOfReunion, bottom, "seconds");
  const cursor = addShape(svg, "line", { class: "cursor", y1: 8, y2: bottom });
  return (time) => cursor.setAttribute("transform", `translate(${x(time)})`);
}

function draw() {
  const values = summary.errors.map((error) => error ?? NaN);
  const times = summary.times.map(Math.round);
  const marks = [lineChart(byId("error"), times, [{ name: "error", colour: "#1c2430", values }], "seconds"), drawContacts()];
  byId("time").oninput = () => {
    const index = byId("time").valueAsNumber;
    const [now, error] = [summary.times, summary.errors].map((each) => each[data.shown[index]]);
    const when = now < summary.seconds ? `${Math.round(now)} s` : "after the reunion";
    byId("moment").textContent = `${when}: error ${metres(error)}`;
    drawMap(frames.subarray(index * truth.length, (index + 1) * truth.length), now);
    marks.forEach((mark) => mark(now));
  };
  byId("time").oninput();
}

showSummary();
Object.assign(byId("time"), { max: data.shown.length - 1, value: data.shown.length - 1 });
addEventListener("resize", draw);
draw();
