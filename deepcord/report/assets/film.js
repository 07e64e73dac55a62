const data = JSON.parse(byId("data").textContent);
const { summary, scene } = data;
const { robots, meetings } = summary;
const errors = decode(data.errors, Float32Array);
const endOfReunion = summary.seconds + summary.reunion_seconds;
const metres = (error) => (!Number.isFinite(error) ? "unknown" : `${formatNumber(error, 3)} m`);

function showSummary() {
  const size = [counted(summary.poses, "pose"), counted(robots.length, "robot")];
  byId("subject").textContent = [...inputsOf(summary), summary.group, ...size, `${formatNumber(summary.seconds)} s`].join(" · ");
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

/** The team at one second. Of a long log, only some seconds have a frame with every pose. */
class Film extends TrajectoryMap {
  constructor() {
    super(scene, new Map([[byId("film"), "solution"]]), new Set());
    Object.assign(this, decodeAll({ frames: data.frames, firsts: data.firsts }, Float32Array));
    [this.truth, this.born] = [this.layers.truth, decode(data.born, Float32Array)];
    if (data.interval > 1) byId("footnote").append(` Older poses are drawn anew every ${data.interval} s.`);
  }

  /** Every place that a robot ever takes itself to be, so that none drives off the map. */
  box() {
    return [this.truth, this.firsts, this.frames].map((points) => boxOf(this.project(points))).reduce(union);
  }

  show(second) {
    const [size, last] = [this.truth.length, second === errors.length - 1];
    const first = last ? this.frames.length - size : Math.floor(second / data.interval) * size;
    const known = (k) => this.born[k >> 1] <= second;
    const frame = this.frames.subarray(first, first + size);
    this.layers.solution = frame.map((value, k) => (Number.isFinite(value) || !known(k) ? value : this.firsts[k]));
    this.layers.truth = this.truth.map((value, k) => (known(k) ? value : NaN));
    this.second = second;
    this.redraw();
  }

  /** Each robot at its newest pose, and who is in range. */
  drawMarks(pen, [xs, ys]) {
    const newest = robots.map((_, robot) => xs.findLastIndex((x, k) => this.owners[k] === robot && Number.isFinite(x)));
    Object.assign(pen, { strokeStyle: "#1c2430", lineWidth: 1.5 });
    pen.setLineDash([6, 6]);
    pen.beginPath();
    for (const [a, b, from, to] of meetings) {
      if (!(from < this.second + 1 && this.second < to)) continue;
      pen.moveTo(xs[newest[a]], ys[newest[a]]);
      pen.lineTo(xs[newest[b]], ys[newest[b]]);
    }
    pen.stroke();
    pen.setLineDash([]);
    newest.forEach((pose, robot) => {
      pen.fillStyle = robotColour(robot);
      pen.beginPath();
      pen.arc(xs[pose], ys[pose], 7, 0, 2 * Math.PI);
      pen.fill();
    });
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
  const series = [{ name: "error", colour: "#1c2430", values: errors }];
  const marks = [lineChart(byId("error"), [...errors.keys()], series, "seconds"), drawContacts()];
  byId("time").oninput = () => {
    const second = byId("time").valueAsNumber;
    const reunion = second < summary.seconds ? "" : ", in the reunion";
    byId("moment").textContent = `${second} s${reunion}: error ${metres(errors[second])}`;
    map.show(second);
    marks.forEach((mark) => mark(second));
  };
  byId("time").oninput();
}

showSummary();
const map = new Film();
map.reset();
Object.assign(byId("time"), { max: errors.length - 1, value: errors.length - 1 });
addEventListener("resize", draw);
draw();
