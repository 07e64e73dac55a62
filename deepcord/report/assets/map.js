const EDGE_COLOURS = { loops: "#8793a3", rejected: "#e02424" };
const TRUTH_COLOUR = "#1c2430";
const LANDMARK_COLOUR = "#7a4b00";
const SKETCH_POSES = 10000;
// Yaw about z, and tilt away from looking down z, in radians.
const VIEWS = { Top: [0, 0], Side: [0, Math.PI / 2], "3D": [-0.5, 1.0] };

/** Orthographic panes that share one camera. `panes` maps each canvas to the layer that it shows. */
class TrajectoryMap {
  constructor(scene, panes, hiddenRobots) {
    Object.assign(this, { panes, hiddenRobots, offsets: scene.offsets, origin: scene.origin });
    this.dimension = scene.origin.length;
    this.layers = decodeAll(scene.layers, Float32Array);
    this.layers.landmarks = decode(scene.landmarks, Float32Array);
    this.edges = decodeAll(scene.edges, Uint32Array);
    this.cloud = scene.cloud && new PointCloud(scene.cloud);
    for (const [name, points] of Object.entries(this.cloud?.layers ?? {})) this.layers[`${name} cloud`] = points;
    this.rings = decode(scene.rings, Uint32Array);
    this.joined = decode(scene.joined, Uint8Array);
    this.owners = new Uint32Array(this.joined.length);
    this.offsets.forEach((first, robot) => this.owners.fill(robot, first, this.offsets[robot + 1]));
    this.shown = { loops: true, rejected: true, truth: true, landmarks: true, paths: true };
    for (const canvas of panes.keys()) this.listen(canvas);
    this.look(this.cloud ? "3D" : "Top");
    new ResizeObserver(() => this.redraw()).observe(byId("panes"));
  }

  /** The world's directions that point right, up and into the screen. */
  axes() {
    const [c, s, level] = [Math.cos(this.yaw), Math.sin(this.yaw), Math.cos(this.tilt)];
    const rise = Math.sin(this.tilt);
    const axes = [[c, -s, 0], [s * level, c * level, rise], [s * rise, c * rise, -level]];
    // A cloud is in a camera's frame, where z points ahead and y down.
    return this.cloud ? axes.map(([x, y, z]) => [x, -z, y]) : axes;
  }

  /** Each point's offsets from `centre` along those axes, in metres. */
  project(layer, centre) {
    const points = this.layers[layer];
    return this.axes().map((axis) => {
      const offsets = new Float64Array(points.length / this.dimension);
      for (let k = 0; k < this.dimension; k++) {
        for (let i = 0; i < offsets.length; i++) offsets[i] += axis[k] * (points[i * this.dimension + k] - centre[k]);
      }
      return offsets;
    });
  }

  look(view) {
    [this.yaw, this.tilt] = VIEWS[view];
    this.fit();
  }

  /** Frame the visible robots' solution, and their poses before unless those lie far outside. */
  fit() {
    const union = (one, other) =>
      one.map(([low, high], axis) => [Math.min(low, other[axis][0]), Math.max(high, other[axis][1])]);
    const [before, paths] = [...this.panes.values()].map((layer) => this.bounds(layer));
    const after = this.hiddenRobots.size ? paths : union(paths, this.bounds("landmarks"));
    const extent = (box) => Math.max(...box.map(([low, high]) => high - low));
    const both = union(after, before);
    const box = extent(both) < 3 * extent(after) ? both : after;
    [this.centre, this.scale] = [[0, 0, 0], 1];
    if (Number.isFinite(extent(box))) {
      const [[left, right], [bottom, top]] = box;
      const { clientWidth, clientHeight } = [...this.panes.keys()][0];
      this.pan(-(left + right) / 2, (bottom + top) / 2);
      const metresPerPixel = Math.max((right - left) / clientWidth, (top - bottom) / clientHeight);
      this.scale = metresPerPixel > 1e-12 ? 0.86 / metresPerPixel : 100;
    }
    this.redraw();
  }

  bounds(layer) {
    if (this.cloud?.layers[layer]) return this.cloud.bounds(this.project(`${layer} cloud`, [0, 0, 0]), this.hiddenRobots);
    return this.project(layer, [0, 0, 0]).slice(0, 2).map((values) => {
      let [low, high] = [Infinity, -Infinity];
      values.forEach((value, i) => {
        if (!Number.isFinite(value) || this.hiddenRobots.has(this.owners[i])) return;
        low = Math.min(low, value);
        high = Math.max(high, value);
      });
      return [low, high];
    });
  }

  /** Move the picture right and down by these many pixels. */
  pan(dx, dy) {
    const [right, up] = this.axes();
    this.centre = this.centre.map((value, k) => value + (dy * up[k] - dx * right[k]) / this.scale);
    this.redraw();
  }

  /** Zoom about the pixel (x, y) from the middle of a pane. */
  zoom(factor, x = 0, y = 0) {
    this.pan(-x, -y);
    this.scale = Math.min(1e12, Math.max(1e-12, this.scale * factor));
    this.pan(x, y);
  }

  rotate(dx, dy) {
    this.yaw += dx / 150;
    if (this.dimension === 3) this.tilt = Math.min(Math.PI, Math.max(0, this.tilt - dy / 150));
    this.redraw();
  }

  listen(canvas) {
    let last = null;
    canvas.onpointerdown = (event) => {
      canvas.setPointerCapture(event.pointerId);
      last = event;
    };
    canvas.onpointermove = (event) => {
      if (last?.pointerId !== event.pointerId) return;
      const move = event.shiftKey || event.buttons & 2 ? "rotate" : "pan";
      this[move](event.clientX - last.clientX, event.clientY - last.clientY);
      last = event;
    };
    canvas.onpointerup = canvas.onpointercancel = () => (last = null);
    canvas.oncontextmenu = (event) => event.preventDefault();
    canvas.ondblclick = () => this.fit();
    canvas.onwheel = (event) => {
      event.preventDefault();
      const factor = Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002));
      const { clientWidth, clientHeight } = canvas;
      this.zoom(factor, event.offsetX - clientWidth / 2, event.offsetY - clientHeight / 2);
    };
    canvas.onkeydown = (event) => {
      if (event.ctrlKey || event.metaKey || event.altKey) return;
      const arrows = { ArrowLeft: [30, 0], ArrowRight: [-30, 0], ArrowUp: [0, 30], ArrowDown: [0, -30] };
      const factor = { "+": 1.25, "=": 1.25, "-": 0.8 }[event.key];
      if (factor) this.zoom(factor);
      else if (arrows[event.key]) this[event.shiftKey ? "rotate" : "pan"](...arrows[event.key]);
      else return;
      event.preventDefault();
    };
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
    const { clientWidth: width, clientHeight: height } = canvas;
    canvas.width = width * devicePixelRatio;
    canvas.height = height * devicePixelRatio;
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.lineJoin = "bevel";
    const onScreen = (name) => {
      const [xs, ys, depths] = this.project(name, this.centre);
      for (let i = 0; i < xs.length; i++) {
        xs[i] = width / 2 + xs[i] * this.scale;
        ys[i] = height / 2 - ys[i] * this.scale;
      }
      return [xs, ys, depths];
    };
    this.cloud?.draw(pen, onScreen(`${layer} cloud`), width, height, this.hiddenRobots);
    const points = onScreen(layer);
    this.drawEdges(pen, points, "loops");
    if (this.layers.truth && this.shown.truth) {
      pen.globalAlpha = 0.6;
      this.drawPaths(pen, onScreen("truth"), () => TRUTH_COLOUR, 1, 0);
      pen.globalAlpha = 1;
    }
    if (this.shown.paths) this.drawPaths(pen, points, robotColour, this.joined.length > SKETCH_POSES ? 1 : 1.6, 4);
    this.drawEdges(pen, points, "rejected");
    if (this.shown.rejected) this.drawRings(pen, points);
    if (layer === "solution" && this.shown.landmarks) this.drawLandmarks(pen, onScreen("landmarks"));
    this.drawScale(pen, width, height);
  }

  drawLandmarks(pen, [xs, ys]) {
    const half = xs.length > 1000 ? 1 : 2.5;
    pen.fillStyle = LANDMARK_COLOUR;
    for (let i = 0; i < xs.length; i += this.stride) pen.fillRect(xs[i] - half, ys[i] - half, 2 * half, 2 * half);
  }

  drawRings(pen, [xs, ys]) {
    Object.assign(pen, { strokeStyle: EDGE_COLOURS.rejected, lineWidth: 1.5 });
    for (const i of this.rings) {
      if (this.hiddenRobots.has(this.owners[i])) continue;
      pen.beginPath();
      pen.arc(xs[i], ys[i], 5, 0, 2 * Math.PI);
      pen.stroke();
    }
  }

  drawEdges(pen, [xs, ys], kind) {
    if (!this.shown[kind]) return;
    const ends = this.edges[kind];
    // The more edges there are, the fainter each is, so that they never hide the paths.
    pen.globalAlpha = Math.min(0.8, Math.max(0.15, 8 / Math.sqrt(ends.length)));
    Object.assign(pen, { strokeStyle: EDGE_COLOURS[kind], lineWidth: 1 });
    for (let i = 0; i < ends.length; i += 2 * this.stride) {
      const [u, v] = [ends[i], ends[i + 1]];
      if (this.hiddenRobots.has(this.owners[u]) || this.hiddenRobots.has(this.owners[v])) continue;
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

  /** A scale bar, and the directions of the world's axes. */
  drawScale(pen, width, height) {
    Object.assign(pen, { strokeStyle: "#626d7c", fillStyle: "#626d7c", lineWidth: 1 });
    Object.assign(pen, { font: "11px system-ui, sans-serif", textAlign: "center", textBaseline: "middle" });
    const metres = roundStep(60 / this.scale);
    const pixels = metres * this.scale;
    pen.fillRect(width - 16 - pixels, height - 16, pixels, 2);
    pen.fillText(formatNumber(metres) + (this.cloud ? "" : " m"), width - 16 - pixels / 2, height - 26);
    const [right, up] = this.axes();
    const [x, y] = [38, height - 38];
    pen.beginPath();
    for (let k = 0; k < this.dimension; k++) {
      if (Math.hypot(right[k], up[k]) < 0.2) continue;
      pen.moveTo(x, y);
      pen.lineTo(x + 22 * right[k], y - 22 * up[k]);
      pen.fillText("xyz"[k], x + 30 * right[k], y - 30 * up[k]);
    }
    pen.stroke();
  }
}
