// Yaw about z, and tilt away from looking down z, in radians.
const VIEWS = { Top: [0, 0], Side: [0, Math.PI / 2], "3D": [-0.5, 1.0] };

/**
 * An orthographic camera that several canvases share, with its gestures and buttons.
 * A subclass has `box()`, the ranges along `axes()` that a fitted view shows, and `redraw()`.
 */
class Viewer {
  /** In an `optical` frame, which is a camera's, z points ahead and y down. */
  constructor(canvases, dimension, optical = false) {
    Object.assign(this, { canvases, dimension, optical });
    canvases.forEach((canvas) => this.listen(canvas));
    const button = (id, text, onclick) => byId("views").append(element("button", { id, onclick }, text));
    if (dimension === 3) for (const view in VIEWS) button(`view-${view}`, view, () => this.look(view));
    button("zoom-in", "+", () => this.zoom(1.5));
    button("zoom-out", "−", () => this.zoom(1 / 1.5));
    button("fit", "Fit", () => this.fit());
    button("reset", "Reset", () => this.reset());
    byId("hint").textContent = matchMedia("(pointer: coarse)").matches
      ? "Two fingers pan and zoom"
      : "Drag to pan · scroll to zoom · shift-drag or right-drag to rotate";
    new ResizeObserver(() => this.fit()).observe(canvases[0]);
  }

  /** The world's directions that point right, up and into the screen. */
  axes() {
    const [c, s, level, rise] = [Math.cos(this.yaw), Math.sin(this.yaw), Math.cos(this.tilt), Math.sin(this.tilt)];
    const axes = [[c, -s, 0], [s * level, c * level, rise], [s * rise, c * rise, -level]];
    return this.optical ? axes.map(([x, y, z]) => [x, -z, y]) : axes;
  }

  /** The points' offsets from `centre` along those axes, in metres. */
  project(points, centre = [0, 0, 0]) {
    return this.axes().map((axis) => {
      const offsets = new Float64Array(points.length / this.dimension);
      for (let k = 0; k < this.dimension; k++) {
        for (let i = 0; i < offsets.length; i++) offsets[i] += axis[k] * (points[i * this.dimension + k] - centre[k]);
      }
      return offsets;
    });
  }

  /** The points' pixels, and their depths. */
  onScreen(points) {
    const [xs, ys, depths] = this.project(points, this.centre);
    const { clientWidth, clientHeight } = this.canvases[0];
    return [xs.map((x) => clientWidth / 2 + x * this.scale), ys.map((y) => clientHeight / 2 - y * this.scale), depths];
  }

  reset() {
    this.look(this.optical ? "3D" : "Top");
  }

  look(view) {
    [this.yaw, this.tilt] = VIEWS[view];
    this.fit();
  }

  fit() {
    const [[left, right], [bottom, top]] = this.box();
    [this.centre, this.scale] = [[0, 0, 0], 1];
    if (Number.isFinite(right - left + top - bottom)) {
      this.pan(-(left + right) / 2, (bottom + top) / 2);
      const metresPerPixel = this.metresPerPixel(right - left, top - bottom);
      this.scale = metresPerPixel > 1e-12 ? 0.86 / metresPerPixel : 100;
    }
    this.redraw();
  }

  /** At which a box of this size just fits. */
  metresPerPixel(width, height) {
    return Math.max(width / this.canvases[0].clientWidth, height / this.canvases[0].clientHeight);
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
    const fromMiddle = ({ clientX, clientY }) => {
      const { x, y, width, height } = canvas.getBoundingClientRect();
      return [clientX - x - width / 2, clientY - y - height / 2];
    };
    let last = null;
    canvas.onpointerdown = (event) => {
      if (event.pointerType === "touch") return;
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
      this.zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), ...fromMiddle(event));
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

    // One finger is left to the page, which could otherwise not be scrolled past the map.
    let pinch = null;
    const touched = (event) => {
      const before = event.type === "touchmove" && pinch;
      pinch = null;
      if (event.targetTouches.length !== 2) return;
      if (event.cancelable) event.preventDefault();
      const [[ax, ay], [bx, by]] = [...event.targetTouches].map(fromMiddle);
      pinch = { x: (ax + bx) / 2, y: (ay + by) / 2, span: Math.max(1, Math.hypot(ax - bx, ay - by)) };
      if (!before) return;
      this.pan(pinch.x - before.x, pinch.y - before.y);
      this.zoom(pinch.span / before.span, pinch.x, pinch.y);
    };
    for (const type of ["touchstart", "touchmove", "touchend"]) canvas.addEventListener(type, touched, { passive: false });
  }

  /** Wipe a canvas. The pen that this returns counts in CSS pixels. */
  penFor(canvas) {
    canvas.width = canvas.clientWidth * devicePixelRatio;
    canvas.height = canvas.clientHeight * devicePixelRatio;
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.lineJoin = "bevel";
    return pen;
  }

  /** A scale bar, and the directions of the world's axes. */
  drawScale(pen) {
    const { clientWidth: width, clientHeight: height } = pen.canvas;
    Object.assign(pen, { strokeStyle: "#626d7c", fillStyle: "#626d7c", lineWidth: 1 });
    Object.assign(pen, { font: "11px system-ui, sans-serif", textAlign: "center", textBaseline: "middle" });
    const length = roundStep(60 / this.scale);
    const pixels = length * this.scale;
    pen.fillRect(width - 16 - pixels, height - 16, pixels, 2);
    pen.fillText(formatNumber(length) + (this.optical ? "" : " m"), width - 16 - pixels / 2, height - 26);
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

/** The least and the greatest of the finite values that `isShown`, by index, on the first two axes. */
function boxOf(projected, isShown = () => true) {
  return projected.slice(0, 2).map((values) => {
    let [low, high] = [Infinity, -Infinity];
    values.forEach((value, i) => {
      if (Number.isFinite(value) && isShown(i)) [low, high] = [Math.min(low, value), Math.max(high, value)];
    });
    return [low, high];
  });
}

const union = (one, other) =>
  one.map(([low, high], axis) => [Math.min(low, other[axis][0]), Math.max(high, other[axis][1])]);
