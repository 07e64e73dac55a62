function addShape(parent, tag, attributes, ...children) {
  const node = document.createElementNS(parent.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return parent.appendChild(node);
}

/** Evenly spaced round values that enclose [low, high]. */
function ticksAround(low, high, leastStep) {
  const step = roundStep(Math.max((high - low) / 5, leastStep));
  const first = Math.floor(low / step);
  const count = Math.max(1, Math.ceil(high / step) - first);
  return Array.from({ length: count + 1 }, (_, k) => (first + k) * step);
}

/** The vertical axis, which is logarithmic when the positive values span a factor above 30. */
function verticalAxis(series) {
  let [low, leastPositive, high] = [Infinity, Infinity, -Infinity];
  for (const { values } of series) {
    for (const value of values.filter(Number.isFinite)) {
      [low, high] = [Math.min(low, value), Math.max(high, value)];
      if (value > 0) leastPositive = Math.min(leastPositive, value);
    }
  }
  if (low > high) [low, high] = [0, 1];
  if (high > 30 * leastPositive) {
    const ticks = ticksAround(Math.log10(leastPositive), Math.log10(high), 1);
    return { ticks, place: (value) => Math.log10(Math.max(value, leastPositive)), value: (t) => 10 ** t };
  }
  const margin = high - low > 1e-6 * Math.abs(high) ? 0 : 0.1 * Math.abs(high) || 1;
  return { ticks: ticksAround(low - margin, high + margin, 0), place: (v) => v, value: (t) => t };
}

function labelAxis(svg, x, last, bottom, unit) {
  for (const tick of ticksAround(0, last, 1).filter((each) => each <= last)) {
    addShape(svg, "text", { x: x(tick), y: bottom + 15, "text-anchor": "middle" }, tick);
  }
  addShape(svg, "text", { x: x(last / 2), y: bottom + 30, "text-anchor": "middle" }, unit);
}

/**
 * Draw `series`, each {name, colour, values}, against `rounds`. Hovering reads the nearest off.
 * Returns a function that puts the cursor at a round.
 */
function lineChart(holder, rounds, series, unit = "round") {
  holder.innerHTML = "<svg></svg>";
  const svg = holder.firstChild;
  const { ticks, place, value } = verticalAxis(series);
  const labels = ticks.map((tick) => formatNumber(value(tick), 8));
  const left = 12 + 7 * Math.max(...labels.map((label) => label.length));
  const [right, top, bottom] = [holder.clientWidth - 14, 22, holder.clientHeight - 32];
  const lastRound = Math.max(1, rounds.at(-1));
  const x = (round) => left + ((right - left) * round) / lastRound;
  const y = (placed) => bottom - ((bottom - top) * (placed - ticks[0])) / (ticks.at(-1) - ticks[0]);

  ticks.forEach((tick, k) => {
    addShape(svg, "line", { x1: left, x2: right, y1: y(tick), y2: y(tick) });
    addShape(svg, "text", { x: left - 6, y: y(tick) + 4, "text-anchor": "end" }, labels[k]);
  });
  labelAxis(svg, x, lastRound, bottom, unit);
  for (const { colour, values } of series) {
    // The line breaks where nothing was measured.
    const ys = rounds.map((_, k) => y(place(values[k])));
    const step = (k) => `${Number.isFinite(ys[k - 1]) ? "L" : "M"}${x(rounds[k]).toFixed(1)},${ys[k].toFixed(1)}`;
    const d = ys.map((each, k) => (Number.isFinite(each) ? step(k) + (Number.isFinite(ys[k + 1]) ? "" : "h0") : ""));
    addShape(svg, "path", { stroke: colour, d: d.join("") });
  }

  const cursor = addShape(svg, "line", { class: "cursor", y1: top, y2: bottom, visibility: "hidden" });
  const readout = addShape(svg, "text", { class: "readout", x: right, y: 13, "text-anchor": "end" });
  const nearest = (items, distance) => items.reduce((a, b) => (distance(b) < distance(a) ? b : a));
  const mark = (round) => {
    cursor.setAttribute("transform", `translate(${x(round)})`);
    cursor.setAttribute("visibility", "visible");
  };
  svg.onpointermove = ({ offsetX, offsetY }) => {
    if (!series.length) return;
    const k = nearest([...rounds.keys()], (index) => Math.abs(x(rounds[index]) - offsetX));
    const line = nearest(series, ({ values }) => Math.abs(y(place(values[k])) - offsetY));
    readout.textContent = `${line.name}, ${unit} ${rounds[k]}: ${Number.isFinite(line.values[k]) ? formatNumber(line.values[k], 7) : "none"}`;
    mark(rounds[k]);
  };
  svg.onpointerleave = () => {
    readout.textContent = "";
    cursor.setAttribute("visibility", "hidden");
  };
  return mark;
}
