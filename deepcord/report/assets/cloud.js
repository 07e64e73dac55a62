// The share of the points on each side that may lie outside a fitted view.
const STRAYS = 0.002;

/** The points of a dense map, in each estimate. */
class PointCloud {
  constructor(cloud) {
    this.layers = decodeAll(cloud.layers, Float32Array);
    this.owners = decode(cloud.owners, Uint16Array);
    this.colours = decode(cloud.colours, Uint8Array);
    this.bySession = false;
    const pen = new OffscreenCanvas(1, 1).getContext("2d", { willReadFrequently: true });
    this.sessionColours = Array.from({ length: this.owners.at(-1) + 1 }, (_, session) => {
      pen.fillStyle = robotColour(session);
      pen.fillRect(0, 0, 1, 1);
      return pen.getImageData(0, 0, 1, 1).data;
    });
  }

  bounds(projected, hidden) {
    return projected.slice(0, 2).map((all) => {
      const values = all.filter((value, i) => Number.isFinite(value) && !hidden.has(this.owners[i])).sort();
      const spared = Math.floor(STRAYS * values.length);
      return [values[spared] ?? Infinity, values.at(-1 - spared) ?? -Infinity];
    });
  }

  /** Each point is two pixels wide, and hides those behind it. */
  draw(pen, [xs, ys, depths], hidden) {
    const { clientWidth: width, clientHeight: height } = pen.canvas;
    if (!width || !height) return;
    const image = new ImageData(width, height);
    const nearest = new Float32Array(width * height).fill(Infinity);
    for (let i = 0; i < xs.length; i++) {
      const [x, y] = [Math.floor(xs[i]), Math.floor(ys[i])];
      if (!(x >= 0 && y >= 0 && x < width - 1 && y < height - 1) || hidden.has(this.owners[i])) continue;
      const [colours, first] = this.bySession ? [this.sessionColours[this.owners[i]], 0] : [this.colours, 3 * i];
      for (let corner = 0; corner < 4; corner++) {
        const pixel = (y + (corner >> 1)) * width + x + (corner & 1);
        if (depths[i] >= nearest[pixel]) continue;
        nearest[pixel] = depths[i];
        for (let k = 0; k < 3; k++) image.data[4 * pixel + k] = colours[first + k];
        image.data[4 * pixel + 3] = 255;
      }
    }
    const sheet = new OffscreenCanvas(width, height);
    sheet.getContext("2d").putImageData(image, 0, 0);
    pen.drawImage(sheet, 0, 0);
  }
}
