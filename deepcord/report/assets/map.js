const EDGE_COLOURS = { loops: "#8793a3", sensors: "#5fb7a5", rejected: "#e02424" };
const TRUTH_COLOUR = "#1c2430";
const LANDMARK_COLOUR = "#7a4b00";
const SKETCH_POSES = 10000;
// In pixels: of the ring round a rejected measurement, and round the one that was chosen.
const RING = 6;
const CHOSEN_RING = 14;

/** `panes` maps each canvas to the layer of the `scene` that it shows. */
class TrajectoryMap extends Viewer {
  constructor(scene, panes, hiddenRobots) {
    super([...panes.keys()], scene.origin.length, Boolean(scene.cloud));
    Object.assign(this, { panes, hiddenRobots, offsets: scene.offsets });
    this.layers = decodeAll(scene.layers, Float32Array);
    this.landmarks = decode(scene.landmarks, Float32Array);
    this.edges = decodeAll(scene.edges, Int32Array);
    this.cloud = scene.cloud && new PointCloud(scene.cloud);
    this.joined = decode(scene.joined, Uint8Array);
    this.owners = new Uint32Array(this.joined.length);
    this.offsets.forEach((first, robot) => this.owners.fill(robot, first, this.offsets[robot + 1]));
    this.shown = { loops: true, sensors: true, rejected: true, truth: true, landmarks: true, paths: true };
    this.chosen = null;
  }

  /** The visible robots' solution, and their poses before unless those lie far outside. */
  box() {
    const [before, paths] = [...this.panes.values()].map((layer) =>
      this.cloud
        ? this.cloud.bounds(this.project(this.cloud.layers[layer]), this.hiddenRobots)
        : boxOf(this.project(this.layers[layer]), (i) => this.isShown(i)));
    const after = this.hiddenRobots.size ? paths : union(paths, boxOf(this.project(this.landmarks)));
    const extent = (box) => Math.max(...box.map(([low, high]) => high - low));
    const both = union(after, before);
    return extent(both) < 3 * extent(after) ? both : after;
  }

  /** An index of -1 is no pose. */
  isShown(pose) {
    return pose >= 0 && !this.hiddenRobots.has(this.owners[pose]);
  }

  /** The two poses of a rejected measurement, which are the same one if it has no other. */
  endsOf(row) {
    return [...this.edges.rejected.subarray(2 * row, 2 * row + 2)];
  }

  /** Put a rejected measurement in the middle, with both of its ends in view. */
  centreOn(row) {
    const { dimension } = this;
    const [u, v] = this.endsOf(row).map((pose) => this.layers.solution.subarray(pose * dimension, (pose + 1) * dimension));
    this.centre = [0, 1, 2].map((k) => (u[k] + v[k]) / 2 || 0);
    const [[dx], [dy]] = this.project(u, v);
    this.scale = Math.min(this.scale, 0.8 / this.metresPerPixel(Math.abs(dx), Math.abs(dy)));
    this.chosen = row;
    this.redraw();
  }

  /** A large scene is sketched from some of its poses while it moves, and drawn whole at rest. */
  redraw() {
    const drawAll = (stride) => {
      this.stride = stride;
      this.panes.forEach((layer, canvas) => this.draw(canvas, layer));
    };
    clearTimeout(this.refinement);
    this.frame ??= requestAnimationFrame(() => {
      this.frame = null;
      drawAll(Math.ceil(this.joined.length / SKETCH_POSES));
      if (this.stride > 1) this.refinement = setTimeout(drawAll, 200, 1);
    });
  }

  draw(canvas, layer) {
    const pen = this.penFor(canvas);
    this.cloud?.draw(pen, this.onScreen(this.cloud.layers[layer]), this.hiddenRobots);
    const points = this.onScreen(this.layers[layer]);
    for (const kind of ["sensors", "loops"]) this.drawEdges(pen, points, kind);
    if (this.layers.truth && this.shown.truth) {
      pen.globalAlpha = 0.6;
      this.drawPaths(pen, this.onScreen(this.layers.truth), () => TRUTH_COLOUR, 1, 0);
      pen.globalAlpha = 1;
    }
    if (this.shown.paths) this.drawPaths(pen, points, robotColour, this.joined.length > SKETCH_POSES ? 1 : 1.6, 4);
    this.drawEdges(pen, points, "rejected");
    this.drawMarks(pen, points);
    if (layer === "solution" && this.shown.landmarks) this.drawLandmarks(pen, this.onScreen(this.landmarks));
    this.drawScale(pen);
  }

  drawLandmarks(pen, [xs, ys]) {
    const half = xs.length > 1000 ? 1 : 2.5;
    pen.fillStyle = LANDMARK_COLOUR;
    for (let i = 0; i < xs.length; i += this.stride) pen.fillRect(xs[i] - half, ys[i] - half, 2 * half, 2 * half);
  }

  /** A ring round the middle of each rejected measurement, however short it is. */
  drawMarks(pen, [xs, ys]) {
    if (!this.shown.rejected) return;
    const ring = (row, radius, lineWidth) => {
      const [u, v] = this.endsOf(row);
      if (!this.isShown(u) || !this.isShown(v)) return;
      Object.assign(pen, { strokeStyle: EDGE_COLOURS.rejected, lineWidth });
      pen.beginPath();
      pen.arc((xs[u] + xs[v]) / 2, (ys[u] + ys[v]) / 2, radius, 0, 2 * Math.PI);
      pen.stroke();
    };
    for (let row = 0; row < this.edges.rejected.length / 2; row += this.stride) ring(row, RING, 1.5);
    if (this.chosen !== null) ring(this.chosen, CHOSEN_RING, 3);
  }

  drawEdges(pen, [xs, ys], kind) {
    if (!this.shown[kind]) return;
    const ends = this.edges[kind] ?? [];
    // The more edges there are, the fainter each is, so that they never hide the paths.
    pen.globalAlpha = Math.min(0.8, Math.max(0.15, 8 / Math.sqrt(ends.length)));
    Object.assign(pen, { strokeStyle: EDGE_COLOURS[kind], lineWidth: 1 });
    for (let i = 0; i < ends.length; i += 2 * this.stride) {
      const [u, v] = [ends[i], ends[i + 1]];
      if (!this.isShown(u) || !this.isShown(v)) continue;
      pen.beginPath();
      pen.moveTo(xs[u], ys[u]);
      pen.lineTo(xs[v], ys[v]);
      pen.stroke();
    }
    pen.globalAlpha = 1;
  }

  drawPaths(pen, [xs, ys], colourOf, lineWidth, startRadius) {
    for (let robot = 0; robot + 1 < this.offsets.length; robot++) {
      const [first, end] = this.offsets.slice(robot, robot + 2);
      if (this.hiddenRobots.has(robot) || first === end) continue;
      Object.assign(pen, { strokeStyle: colourOf(robot), fillStyle: colourOf(robot), lineWidth });
      pen.beginPath();
      for (let i = first, drawn = first; i < end; i++) {
        const continues = this.joined[i] && Number.isFinite(xs[i - 1]);
        const ends = !this.joined[i + 1] || !Number.isFinite(xs[i + 1]);
        const near = i - drawn < this.stride || Math.hypot(xs[i] - xs[drawn], ys[i] - ys[drawn]) < 1;
        if (continues && !ends && near) continue;
        if (!continues && ends) pen.fillRect(xs[i] - 1, ys[i] - 1, 2, 2);
        pen[continues ? "lineTo" : "moveTo"](xs[i], ys[i]);
        drawn = i;
      }
      pen.stroke();
      pen.beginPath();
      pen.arc(xs[first], ys[first], startRadius, 0, 2 * Math.PI);
      pen.fill();
    }
  }
}
