// A uPlot in the page's style, which follows the size of its host.

export const SPAN_S = 30;

const compact = (value) => (Math.abs(value) >= 1000 ? `${+(value / 1000).toPrecision(3)}k` : +value.toPrecision(3));
const labels = (_, splits) => splits.map((value) => (value == null ? "" : compact(value)));
const decades = (_, splits) => splits.map((value) => (Math.abs(Math.log10(value) % 1) < 1e-6 ? value : null));

export function axis(options) {
  const grid = { stroke: "#1e2631", width: 1 };
  return { stroke: "#8490a1", font: "11px system-ui, sans-serif", grid, ticks: { show: false }, gap: 3, ...options };
}

export function makePlot(host, series, scales, more = {}) {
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
