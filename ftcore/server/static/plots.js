// The plots, drawn by uPlot, and the half minute of history behind them.

import { SPAN_S, makePlot } from "./axes.js";
import { byId, counts, element, figure } from "./elements.js";

const MAX_KEYED_SERIES = 8;
const INKS = ["#5fb3e8", "#e3b04b", "#4fc98a", "#d98ad0", "#f0846a", "#a6a0f5", "#b9c25a", "#6fd0cc"];
const [PHASE, GROUP, JUMP] = ["#5fb3e8", "#e3b04b", "#f0726a"];

const about = (least) => (_, low, high) => {
  const reach = 1.1 * Math.max(least, -(low ?? 0), high ?? 0);
  return [-reach, reach];
};
const fromZero = (least) => (_, __, high) => [0, 1.1 * Math.max(least, high ?? 0)];
const logarithmic = { distr: 3, range: (_, low, high) => uPlot.rangeLog(Math.max(low ?? 1, (high ?? 1) / 1e5), high ?? 10, 10, true) };

function makeStrip(id, names, scale) {
  const host = byId(id);
  const series = names.map((_, index) => ({ stroke: INKS[index % INKS.length] }));
  if (names.length <= MAX_KEYED_SERIES) {
    const keys = names.map((name) => element("i", "", name));
    keys.forEach((key, index) => key.style.setProperty("--ink", series[index].stroke));
    host.parentNode.querySelector(".key").append(...keys);
  }
  return makePlot(host, series, { y: scale });
}

export function baselineCell(pair) {
  const [figures, host] = [element("span", ""), element("div", "plot")];
  const cell = element("div", "baseline", element("p", "", element("b", "", pair.join("–")), figures), host);
  return { cell, figures, host };
}

export class Plots {
  constructor(instrument) {
    this.history = null;
    const pairs = instrument.baselines.map((pair) => pair.join("–"));
    const telescopes = Array.from({ length: instrument.telescopes }, (_, index) => `T${index + 1}`);
    this.baselines = instrument.baselines.map((pair, index) => this.makeBaseline(pair, index, instrument));
    this.snr = makeStrip("snr-plot", pairs, { range: fromZero(3) });
    this.flux = makeStrip("flux-plot", telescopes, { range: fromZero(1) });
    this.travel = makeStrip("travel-plot", telescopes, { range: about(1) });
    this.timing = makeStrip("timing-plot", ["mean latency", "worst", "step"], logarithmic);
    const band = { distr: 3, range: (_, low, high) => [+(low ?? 1).toPrecision(1), high ?? 500] };
    this.spectrum = makePlot(byId("spectrum"), [{ stroke: GROUP }, { stroke: PHASE }], { x: band, y: logarithmic });
    this.noSpectrum = byId("spectrum").appendChild(element("p", "absent", "Needs 1,024 frames of tracking."));
  }

  makeBaseline(pair, index, instrument) {
    const { cell, figures, host } = baselineCell(pair);
    byId("baselines").append(cell);
    const markJumps = ({ ctx, bbox, data: [ages] }) => {
      ctx.fillStyle = JUMP;
      for (const age of ages.filter((age, bin) => age >= -SPAN_S && this.history.jumped[index][bin])) {
        ctx.fillRect(bbox.left + bbox.width * (1 + Math.min(age, 0) / SPAN_S) - 1, bbox.top, 2, bbox.height);
      }
    };
    const plot = makePlot(
      host,
      [{ stroke: PHASE, width: 0.5 }, { stroke: PHASE, width: 0.5 }, { stroke: GROUP, width: 1.5 }],
      { y: { range: about(instrument.fringe_um / 2) } },
      { bands: [{ series: [1, 2], fill: `${PHASE}90` }], hooks: { draw: [markJumps] } },
    );
    return { pair, cell, plot, figures };
  }

  // Each column is one series, or a list of them.
  add(columns, periodS) {
    const each = (column) => (Array.isArray(column[0]) ? column : [column]);
    this.history ??= Object.fromEntries(Object.entries(columns).map(([name, one]) => [name, each(one).map(() => [])]));
    const [times] = this.history.time_s;
    const hasGap = columns.time_s[0] - times.at(-1) > 0.15 + 2 * periodS;
    const pause = (name) => (hasGap ? [name === "time_s" ? times.at(-1) + periodS : null] : []);
    for (const [name, column] of Object.entries(columns)) {
      each(column).forEach((values, index) => this.history[name][index].push(...pause(name), ...values));
    }
    const old = times.findIndex((time) => time >= times.at(-1) - SPAN_S);
    for (const values of Object.values(this.history).flat()) values.splice(0, old);
  }

  draw(status, spectrum) {
    this.noSpectrum.hidden = spectrum != null;
    const positive = (values) => values.map((value) => (value > 0 ? value : null));
    this.spectrum.setData(spectrum ? [spectrum.frequency_hz, positive(spectrum.open_loop), positive(spectrum.residual)] : [[], [], []]);
    const { history } = this;
    if (!history) return;
    const ages = history.time_s[0].map((time) => time - status.time_s);
    const shown = byId("baselines").hidden ? [] : this.baselines;
    shown.forEach(({ pair, cell, plot, figures }, index) => {
      plot.setData([ages, history.phase_high_um[index], history.phase_low_um[index], history.group_delay_um[index]]);
      const isLeftOut = cell.classList.toggle("left-out", !counts(status, pair));
      figures.textContent = isLeftOut ? "left out" : `${figure(status.residual_nm[index])} nm · S/N ${figure(status.snr[index], 1)}`;
    });
    this.snr.setData([ages, ...history.snr]);
    this.flux.setData([ages, ...history.flux]);
    this.travel.setData([ages, ...history.actuator_um]);
    this.timing.setData([ages, ...[...history.latency_us, ...history.latency_max_us, ...history.step_us].map(positive)]);
  }
}
