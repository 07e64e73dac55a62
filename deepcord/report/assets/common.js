"use strict";

const byId = (id) => document.getElementById(id);

/** Strings among `children` become text nodes, so that names are never parsed as markup. */
function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function decode(base64, ArrayType) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return new ArrayType(bytes.buffer);
}

const decodeAll = (arrays, ArrayType) =>
  Object.fromEntries(Object.entries(arrays).map(([name, text]) => [name, decode(text, ArrayType)]));

function formatNumber(value, digits = 4) {
  const rounded = Number(value.toPrecision(digits));
  const size = Math.abs(rounded);
  if (size !== 0 && (size < 1e-3 || size >= 1e6)) return rounded.toExponential().replace("+", "");
  return rounded.toLocaleString("en", { maximumSignificantDigits: digits });
}

const formatCount = (count) => count.toLocaleString("en");

function formatBytes(count) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(count, 1)) / 3));
  return `${formatNumber(count / 1000 ** power, 3)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

/** The least of 1, 2 and 5 times a power of ten that is at least `length`. */
function roundStep(length) {
  const unit = 10 ** Math.floor(Math.log10(length));
  return unit * [1, 2, 5, 10].find((factor) => factor * unit >= length);
}

// Red is kept for rejected edges, and grey for loop closures and ground truth.
const PALETTE = ["#1f6fc5", "#ef9100", "#0f9d6e", "#9150c8", "#19b2d6", "#8c5a2b", "#e377c2", "#93a512"];

function robotColour(robot) {
  return PALETTE[robot] ?? `hsl(${30 + ((robot * 0.618034) % 1) * 290} 65% ${34 + (robot % 3) * 11}%)`;
}

const counted = (count, noun) => `${formatCount(count)} ${noun}${count === 1 ? "" : "s"}`;

function coloured(tag, className, colour) {
  const node = element(tag, { className });
  node.style.background = colour;
  return node;
}

const swatch = (colour) => coloured("span", "swatch", colour);

/** The names of the files that were read, shortened to a few. */
function inputsOf({ inputs }) {
  const more = inputs.length > 3 ? ` and ${inputs.length - 3} more` : "";
  return inputs.length ? [inputs.slice(0, 3).join(", ") + more] : [];
}

function fillTable(table, headings, rows) {
  const row = (tag, cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
  table.append(row("th", headings), ...rows.map((cells) => row("td", cells)));
}

/** A figure that is false is left out. */
function showFigures(warnings, figures) {
  for (const [name, text] of Object.entries(figures).filter((entry) => entry[1])) {
    byId("figures").append(element("div", {}, element("dt", {}, name), element("dd", {}, text)));
  }
  byId("warnings").append(...warnings.map((text) => element("li", {}, text)));
}
