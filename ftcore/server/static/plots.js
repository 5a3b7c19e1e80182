// The plots, drawn by uPlot, and the half minute of history behind them.

import { byId, element, figure } from "./elements.js";

const SPAN_S = 30;
const MAX_KEYED_SERIES = 8;
const INKS = ["#5fb3e8", "#e3b04b", "#4fc98a", "#d98ad0", "#f0846a", "#a6a0f5", "#b9c25a", "#6fd0cc"];
const [PHASE, GROUP, JUMP] = ["#5fb3e8", "#e3b04b", "#f0726a"];

const compact = (value) => (Math.abs(value) >= 1000 ? `${+(value / 1000).toPrecision(3)}k` : +value.toPrecision(3));
const labels = (_, splits) => splits.map((value) => (value == null ? "" : compact(value)));
const decades = (_, splits) => splits.map((value) => (Math.abs(Math.log10(value) % 1) < 1e-6 ? value : null));

function axis(options) {
  const grid = { stroke: "#1e2631", width: 1 };
  return { stroke: "#8490a1", font: "11px system-ui, sans-serif", grid, ticks: { show: false }, gap: 3, ...options };
}

function makePlot(host, series, scales, more = {}) {
  const isLog = (scale) => scale.distr === 3;
  const plot = new uPlot(
    {
      width: 100,
      height: 100,
      padding: [8, 10, 0, 0],
      legend: { show: false },
      cursor: { show: false },
      scales: { x: { time: false, range: [-SPAN_S, 0], ...scales.x }, y: scales.y },
      axes: [
        axis(scales.x ? { size: 20, values: labels, filter: (_, splits) => splits.map(oneTwoFive) } : { size: 20 }),
        axis({ size: 36, space: 22, values: labels, ...(isLog(scales.y) && { filter: decades, space: 1e9 }) }),
      ],
      series: [{}, ...series.map((one) => ({ width: 1.25, points: { show: false }, ...one }))],
      ...more,
    },
    [[], ...series.map(() => [])],
    host,
  );
  new ResizeObserver(() => plot.setSize({ width: host.clientWidth, height: host.clientHeight })).observe(host);
  return plot;
}

function oneTwoFive(value) {
  return "125".includes(value.toExponential()[0]) ? value : null;
}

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

export class Plots {
  constructor(instrument) {
    this.periodS = instrument.frame_period_s;
    this.history = null;
    this.jumps = [];
    const pairs = instrument.baselines.map((pair) => pair.join("–"));
    const telescopes = Array.from({ length: instrument.telescopes }, (_, index) => `T${index + 1}`);
    this.baselines = instrument.baselines.map((pair, index) => this.makeBaseline(pair, pairs[index], instrument));
    this.snr = makeStrip("snr-plot", pairs, { range: fromZero(3) });
    this.flux = makeStrip("flux-plot", telescopes, { range: fromZero(1) });
    this.travel = makeStrip("travel-plot", telescopes, { range: about(1) });
    this.timing = makeStrip("timing-plot", ["mean latency", "worst", "step"], logarithmic);
    const band = { distr: 3, range: (_, low, high) => [+(low ?? 1).toPrecision(1), high ?? 500] };
    this.spectrum = makePlot(byId("spectrum"), [{ stroke: GROUP }, { stroke: PHASE }], { x: band, y: logarithmic });
    this.noSpectrum = byId("spectrum").appendChild(element("p", "absent", "Needs a second of tracking."));
  }

  makeBaseline([j, k], name, instrument) {
    const [figures, host] = [element("span", ""), element("div", "plot")];
    byId("baselines").append(element("div", "baseline", element("p", "", element("b", "", name), figures), host));
    const markJumps = ({ ctx, bbox }) => {
      ctx.fillStyle = JUMP;
      for (const jump of this.jumps.filter(({ fringes }) => fringes[j - 1] !== fringes[k - 1])) {
        const x = bbox.left + bbox.width * (1 + (jump.frame * this.periodS - this.nowS) / SPAN_S);
        if (x >= bbox.left) ctx.fillRect(Math.min(x, bbox.left + bbox.width) - 1, bbox.top, 2, bbox.height);
      }
    };
    const plot = makePlot(
      host,
      [{ stroke: PHASE, width: 0.5 }, { stroke: PHASE, width: 0.5 }, { stroke: GROUP, width: 1.5 }],
      { y: { range: about(instrument.fringe_um / 2) } },
      { bands: [{ series: [1, 2], fill: `${PHASE}90` }], hooks: { draw: [markJumps] } },
    );
    return { plot, figures };
  }

  // Each column is one series, or a list of them.
  add(columns) {
    const each = (column) => (Array.isArray(column[0]) ? column : [column]);
    this.history ??= Object.fromEntries(Object.entries(columns).map(([name, one]) => [name, each(one).map(() => [])]));
    const [times] = this.history.time_s;
    const hasGap = columns.time_s[0] - times.at(-1) > 0.15 + 2 * this.periodS;
    const pause = (name) => (hasGap ? [name === "time_s" ? times.at(-1) + this.periodS : null] : []);
    for (const [name, column] of Object.entries(columns)) {
      each(column).forEach((values, index) => this.history[name][index].push(...pause(name), ...values));
    }
    const old = times.findIndex((time) => time >= times.at(-1) - SPAN_S);
    for (const values of Object.values(this.history).flat()) values.splice(0, old);
  }

  draw(status, events, spectrum) {
    this.nowS = status.time_s;
    const recent = (event) => event.kind === "fringe_jump" && event.frame * this.periodS > this.nowS - SPAN_S;
    this.jumps = [...this.jumps, ...events].filter(recent);
    this.noSpectrum.hidden = spectrum != null;
    const positive = (values) => values.map((value) => (value > 0 ? value : null));
    this.spectrum.setData(spectrum ? [spectrum.frequency_hz, positive(spectrum.open_loop), positive(spectrum.residual)] : [[], [], []]);
    const { history } = this;
    if (!history) return;
    const ages = history.time_s[0].map((time) => time - this.nowS);
    this.baselines.forEach(({ plot, figures }, index) => {
      plot.setData([ages, history.phase_high_um[index], history.phase_low_um[index], history.group_delay_um[index]]);
      figures.textContent = `${figure(status.residual_nm[index])} nm · S/N ${figure(status.snr[index], 1)}`;
    });
    this.snr.setData([ages, ...history.snr]);
    this.flux.setData([ages, ...history.flux]);
    this.travel.setData([ages, ...history.actuator_um]);
    this.timing.setData([ages, ...[...history.latency_us, ...history.latency_max_us, ...history.step_us].map(positive)]);
  }
}
