// The two pictures: fringe power against delay as it goes by, and the camera's pixels.

import { axis, makePlot } from "./axes.js";
import { byId, counts, element, figure, say, signed } from "./elements.js";
import { baselineCell } from "./plots.js";

const SPAN_S = 10;
const MAX_LINES = 200;
const MAX_ROW_S = 0.5; // A row stands for the frames since the last one, unless that was long ago.
const MIN_TOP_SNR = 4; // So that noise alone stays dark.
const MIN_PEAK_SNR = 2;
const REGION = "#4fc98a";
const WHOLE_STEPS = [1, 2, 4, 8, 16, 32, 64, 128, 256, 512];
const [SATURATED, BAD, UNKNOWN] = [[240, 114, 106, 255], [227, 176, 75, 255], [0, 0, 0, 0]];

const STOPS = [[11, 14, 19], [42, 111, 168], [240, 250, 255]];
const RAMP = Array.from({ length: 256 }, (_, level) => {
  const [from, to] = STOPS.slice(level >> 7);
  return [...from.map((part, index) => part + ((to[index] - part) * (level & 127)) / 127), 255];
});
const shade = (share) => RAMP[Math.round(255 * Math.min(Math.max(share, 0), 1))];
const largest = (values) => values.reduce((most, value) => Math.max(most, value ?? 0), 0);

// An image that fills a plot's axes. `ranges` gives the extent of each.
class Picture {
  constructor(host, ranges, { incrs, dir, regions = [] } = {}) {
    this.canvas = document.createElement("canvas");
    const paint = ({ ctx, bbox }) => {
      ctx.imageSmoothingEnabled = false;
      ctx.drawImage(this.canvas, bbox.left, bbox.top, bbox.width, bbox.height);
    };
    const style = { grid: { show: false }, incrs };
    const axes = [axis({ size: 20, space: 36, ...style }), axis({ size: 36, space: 22, ...style })];
    this.plot = makePlot(host, [{}], { x: { range: ranges.x }, y: { range: ranges.y, dir } }, { axes, hooks: { draw: [paint, (plot) => outline(plot, regions)] } });
  }

  show(image) {
    Object.assign(this.canvas, { width: image.width, height: image.height });
    this.canvas.getContext("2d").putImageData(image, 0, 0);
    this.plot.setData([[0, 1], [null, null]]);
  }
}

function outline(plot, regions) {
  const { ctx } = plot;
  ctx.save();
  Object.assign(ctx, { strokeStyle: REGION, fillStyle: REGION, lineWidth: devicePixelRatio, textAlign: "left", textBaseline: "top" });
  ctx.font = `${11 * devicePixelRatio}px system-ui, sans-serif`;
  for (const { number, x, y, width, height } of regions) {
    const [left, right] = [x, x + width].map((edge) => plot.valToPos(edge - 0.5, "x", true));
    const [top, bottom] = [y, y + height].map((edge) => plot.valToPos(edge - 0.5, "y", true));
    ctx.strokeRect(left, top, right - left, bottom - top);
    if (bottom - top > 12 * devicePixelRatio) ctx.fillText(number, left + 3, top + 3);
  }
  ctx.restore();
}

export class Waterfalls {
  constructor(instrument) {
    this.pairs = instrument.baselines;
    this.rows = [];
  }

  makeCells(reachUm, delays) {
    const edgeUm = (reachUm * delays) / (delays - 1);
    this.reachUm = reachUm;
    this.cells = this.pairs.map((pair) => {
      const { cell, figures, host } = baselineCell(pair);
      byId("waterfalls").append(cell);
      return { cell, figures, picture: new Picture(host, { x: () => [-edgeUm, edgeUm], y: () => [-SPAN_S, 0] }) };
    });
  }

  draw(status, news) {
    if (news?.absent) return byId("waterfalls").replaceChildren(element("p", "absent", news.absent));
    for (const row of news?.rows ?? []) {
      const from_s = Math.max(this.rows.at(-1)?.time_s ?? -Infinity, row.time_s - MAX_ROW_S);
      this.rows.push({ ...row, from_s, peaks: row.snr.map(largest) });
      this.delays = row.snr[0].length;
    }
    if (news && !this.cells) this.makeCells(news.reach_um, this.delays);
    this.rows = this.rows.filter((row) => row.time_s > status.time_s - SPAN_S);
    this.cells?.forEach(({ cell, figures, picture }, baseline) => {
      const lines = Math.min(Math.max(Math.floor(picture.plot.bbox.height) || 1, 1), MAX_LINES);
      picture.show(this.image(baseline, status.time_s, lines));
      const isLeftOut = cell.classList.toggle("left-out", !counts(status, this.pairs[baseline]));
      figures.textContent = isLeftOut ? "left out" : this.peak(baseline, status.time_s);
    });
  }

  image(baseline, nowS, lines) {
    // Each has its own scale, or the locked ones would hide the faint fringes that are searched for.
    const top = Math.max(MIN_TOP_SNR, largest(this.rows.map((row) => row.peaks[baseline])));
    const lineAt = (timeS) => Math.min(Math.max(Math.floor((lines * (nowS - timeS)) / SPAN_S), 0), lines);
    // Where rows share a line of the screen, the brightest shows, so a brief fringe is not lost.
    const levels = new Float32Array(lines * this.delays).fill(-1);
    for (const row of this.rows) {
      const first = lineAt(row.time_s);
      for (let line = first; line < Math.max(lineAt(row.from_s), first + 1); line++) {
        const start = line * this.delays;
        row.snr[baseline].forEach((snr, delay) => (levels[start + delay] = Math.max(levels[start + delay], snr)));
      }
    }
    const image = new ImageData(this.delays, lines);
    levels.forEach((snr, index) => image.data.set(snr < 0 ? UNKNOWN : shade(snr / top), 4 * index));
    return image;
  }

  peak(baseline, nowS) {
    const row = this.rows.at(-1);
    if (!row || nowS - row.time_s > 2 * MAX_ROW_S) return "no usable frames";
    const snr = row.peaks[baseline];
    if (snr < MIN_PEAK_SNR) return "no clear peak";
    const delayUm = this.reachUm * ((2 * row.snr[baseline].indexOf(snr)) / (this.delays - 1) - 1);
    return `S/N ${figure(snr, 1)} at ${signed(delayUm)} µm`;
  }
}

export class Pixels {
  draw(frame) {
    if (!frame) return;
    const grids = frame.images ?? [frame];
    this.pictures ??= frame.images ? this.makeImages(frame.images) : [this.makeRows(frame)];
    // An image's pixels are as the camera gave them, before any were summed or differenced.
    const [low, high] = frame.images ? extremes(grids) : [frame.dark_adu, Math.max(frame.brightest_adu ?? 0, frame.dark_adu + 1)];
    grids.forEach((grid, index) => this.pictures[index].show(painted(grid, low, high)));
    say("pixel-scale", `${figure(low)} to ${figure(high)} ADU`);
    say("pixel-figures", describe(frame, grids));
    byId("pixel-figures").classList.toggle("failed", frame.saturated_pixels > 0);
  }

  makeRows({ adu, outputs }) {
    const ranges = { x: () => [0.5, outputs + 0.5], y: () => [0.5, adu.length + 0.5] };
    return new Picture(byId("pixel-plot"), ranges, { incrs: WHOLE_STEPS, dir: -1 });
  }

  makeImages(images) {
    const panel = element("div", "baselines");
    panel.style.height = "100%";
    byId("pixel-plot").append(panel);
    document.querySelector("small[data-view=pixels]").textContent = "the newest images, x across and y down, from 0";
    return images.map(({ adu, cell_side, regions }, index) => {
      const host = element("div", "plot");
      panel.append(element("div", "baseline", element("p", "", element("b", "", `image ${index + 1}`)), host));
      const [x, y] = [adu[0], adu].map(({ length }) => () => [-0.5, length * cell_side - 0.5]);
      return new Picture(host, { x, y }, { incrs: WHOLE_STEPS, dir: -1, regions });
    });
  }
}

function extremes(grids) {
  const levels = Float64Array.from(grids.flatMap(({ adu }) => adu.flat()).filter((one) => one != null)).sort();
  const low = levels[levels.length >> 4] ?? 0;
  return [low, Math.max(levels.at(-1) ?? 0, low + 1)];
}

function painted({ adu, saturated, bad }, low, high) {
  const image = new ImageData(adu[0].length, adu.length);
  adu.forEach((levels, row) =>
    levels.forEach((level, cell) => {
      const mark = (saturated[row][cell] && SATURATED) || (bad[row][cell] && BAD);
      image.data.set(mark || (level == null ? UNKNOWN : shade((level - low) / (high - low))), 4 * (row * levels.length + cell));
    }),
  );
  return image;
}

function describe({ brightest_adu, dark_adu, saturation_adu, saturated_pixels, outputs_in_a_cell }, grids) {
  if (brightest_adu == null || grids.every(({ adu }) => adu.flat().every((one) => one == null))) return "The camera gives no pixels.";
  const filled = figure((100 * (brightest_adu - dark_adu)) / (saturation_adu - dark_adu));
  let level = `The brightest pixel fills ${filled} % of the camera's range.`;
  if (saturation_adu == null) level = "The calibration gives no level of saturation.";
  if (saturated_pixels) level = saturated_pixels > 1 ? `${saturated_pixels} pixels saturate.` : "1 pixel saturates.";
  if (grids[0].regions?.length) level += " The regions in use are outlined.";
  return outputs_in_a_cell > 1 ? `${level} A cell shows the brightest of ${outputs_in_a_cell} outputs.` : level;
}
