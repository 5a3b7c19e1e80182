// Everything on the page that is not a plot.

import { byId, element, figure, shape, utc } from "./elements.js";

const KEPT_EVENTS = 200;

export function setUpPanels(instrument) {
  const { telescopes, baselines } = instrument;
  const rate = Math.round(1 / instrument.frame_period_s);
  const backend = instrument.simulated ? "simulated" : `backend ${instrument.backend}`;
  byId("setup").textContent = `${telescopes} telescopes, ${rate} Hz\n${instrument.law} law, ${backend}`;
  byId("stroke").textContent = instrument.stroke_um ? `µm of ±${instrument.stroke_um}` : "µm";
  byId("simulator").hidden = !instrument.simulated;
  const numbers = Array.from({ length: telescopes }, (_, index) => index + 1);
  byId("victim").replaceChildren(...numbers.map((number) => new Option(`T${number}`, number)));
  byId("spectrum-of").append(...baselines.map((pair, index) => new Option(pair.join("–"), index)));

  const radius = Math.min(12, 100 / telescopes);
  const places = numbers.map((number) => {
    const angle = (2 * Math.PI * (number - 1.5)) / telescopes;
    return [(48 - radius) * Math.sin(angle), (radius - 48) * Math.cos(angle)];
  });
  byId("array").replaceChildren(
    ...baselines.map(([j, k]) => {
      const [[x1, y1], [x2, y2]] = [places[j - 1], places[k - 1]];
      return shape("line", { x1, y1, x2, y2 });
    }),
    ...places.map(([x, y], index) => {
      const label = shape("text", { x, y, "font-size": 1.2 * radius }, index + 1);
      return shape("g", {}, shape("circle", { cx: x, cy: y, r: radius }), label);
    }),
  );
}

export function showState(text, className) {
  byId("state").textContent = text;
  byId("state").className = className;
  document.title = `${text} · ftcore`;
}

export function showStatus(status, closed) {
  showState(status.state, status.state);
  byId("start").disabled = closed;
  byId("stop").disabled = false;
  const flags = [!status.mobility && "mobility frozen", status.hold && "hold"];
  byId("flags").textContent = flags.filter(Boolean).join(" · ");
  const squares = mean(status.residual_nm.map((nm) => nm && nm * nm));
  byId("residual").textContent = `${figure(squares && Math.sqrt(squares))} nm`;
  byId("snr").textContent = figure(mean(status.snr), 1);
  byId("latency").textContent = `${figure(status.latency_us.p50)} / ${figure(status.latency_us.p99)} µs`;
  const missedShare = (100 * status.missed_frames) / status.frames;
  byId("missed").textContent = `${status.missed_frames} (${missedShare.toFixed(2)} %)`;
  byId("jumps").textContent = status.fringe_jumps;
  mark("g", status.locked);
  showSources(status.sources);
}

export function showLinks(usable) {
  mark("line", usable);
}

export function showEvents(events) {
  const list = byId("events");
  for (const event of events) {
    const parts = [element("time", "", utc(event.unix_time_s)), element("span", "", event.message)];
    list.prepend(element("li", event.is_warning ? "warning" : event.kind, ...parts));
  }
  while (list.children.length > KEPT_EVENTS) list.lastChild.remove();
}

function showSources(sources) {
  const rows = Object.entries(sources).map(([name, source]) => {
    const doing = [
      source.exposures ? "exposing" : !source.mobility && "freezing",
      source.hold && "holding",
    ].filter(Boolean);
    const cells = [
      element("td", "", name),
      contribution(source.setpoint, source.waveform && "waveform"),
      contribution(source.offset, source.curvature.some(Boolean) && "curvature"),
      element("td", source.error ? "failed" : "healthy", source.error || doing.join(", ") || "ok"),
    ];
    return element("tr", "", ...cells);
  });
  const nobody = Object.assign(element("td", "none", "No instrument is attached."), { colSpan: 4 });
  byId("sources").replaceChildren(...(rows.length ? rows : [element("tr", "", nobody)]));
}

function contribution(paths, further) {
  const signed = (um) => (um ? (um <= -0.005 ? "−" : "") + Math.abs(um).toFixed(2) : "0");
  const parts = [paths.some(Boolean) && paths.map(signed).join(", "), further].filter(Boolean);
  return element("td", parts.length ? "" : "none", parts.join("; ") || "–");
}

function mark(tag, linked) {
  const marks = byId("array").querySelectorAll(tag);
  marks.forEach((one, index) => one.classList.toggle("linked", linked[index]));
}

function mean(values) {
  const known = values.filter((value) => value != null);
  return known.length ? known.reduce((sum, value) => sum + value) / known.length : null;
}
