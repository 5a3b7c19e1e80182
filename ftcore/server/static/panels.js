// Everything on the page that is not a plot.

import { byId, counts, element, figure, say, shape, signed, utc } from "./elements.js";

const KEPT_EVENTS = 200;

export function setUpPanels(instrument) {
  const { telescopes, baselines } = instrument;
  byId("simulator").hidden = !instrument.simulated;
  if (!instrument.separates_fluxes) say("flux-unit", "estimated from sums");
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

export function showSetup(instrument, setup) {
  const rate = Math.round(1 / setup.frame_period_s);
  const backend = instrument.simulated ? "simulated" : `backend ${instrument.backend}`;
  say("setup", `${instrument.telescopes} telescopes, ${rate} Hz\n${setup.law} law, ${backend}`);
  say("stroke", setup.stroke_um ? `µm of ±${+setup.stroke_um.toPrecision(4)}` : "µm");
}

export function showState(text, className) {
  byId("state").textContent = text;
  byId("state").className = className;
  document.title = `${text} · ftcore`;
}

export function showStatus(instrument, status, closed) {
  showState(status.state, status.state);
  byId("start").disabled = closed;
  byId("stop").disabled = false;
  const leftOut = status.locked.map((_, index) => index + 1).filter((number) => !counts(status, [number]));
  const flags = [!status.mobility && "mobility frozen", status.hold && "hold", leftOut.length && `T${leftOut.join(", T")} left out`];
  say("flags", flags.filter(Boolean).join(" · "));
  const counted = instrument.baselines.map((pair) => counts(status, pair));
  const ofCounted = (values) => values.filter((_, index) => counted[index]);
  const squares = mean(ofCounted(status.residual_nm).map((nm) => nm && nm * nm));
  byId("residual").textContent = `${figure(squares && Math.sqrt(squares))} nm`;
  byId("snr").textContent = figure(mean(ofCounted(status.snr)), 1);
  byId("latency").textContent = `${figure(status.latency_us.p50)} / ${figure(status.latency_us.p99)} µs`;
  const missedShare = (100 * status.missed_frames) / status.frames;
  byId("missed").textContent = `${status.missed_frames} (${missedShare.toFixed(2)} %)`;
  byId("jumps").textContent = status.fringe_jumps;
  mark("g", "linked", status.locked);
  mark("g", "left-out", status.locked.map((_, index) => leftOut.includes(index + 1)));
  mark("line", "left-out", counted.map((one) => !one));
  showNight(instrument, status);
  showSources(status.sources);
}

function showNight(instrument, status) {
  say("clock", status.utc ? `${status.utc.slice(0, 10)} ${status.utc.slice(11, 19)} UTC` : "");
  say("target", status.target ?? "");
  const advice = status.best_mode === status.mode ? ", as advised" : `, ${status.best_mode} advised`;
  say("mode", status.mode ? `mode ${status.mode}${status.best_mode ? advice : ""}` : "");
  byId("mode").classList.toggle("advised", Boolean(status.best_mode) && status.best_mode !== status.mode);
  say("lines", instrument.delay_line_range_um ? `delay lines ${status.delay_line_um.map((um) => signed(um)).join(", ")} µm` : "");
  say("recording", status.recording ? "recording" : "not recording");
  byId("recording").classList.toggle("on", status.recording);
}

export function showLinks(usable) {
  mark("line", "linked", usable);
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
  const parts = [paths.some(Boolean) && paths.map((um) => signed(um, um ? 2 : 0)).join(", "), further].filter(Boolean);
  return element("td", parts.length ? "" : "none", parts.join("; ") || "–");
}

function mark(tag, className, flags) {
  const marks = byId("array").querySelectorAll(tag);
  marks.forEach((one, index) => one.classList.toggle(className, flags[index]));
}

function mean(values) {
  const known = values.filter((value) => value != null);
  return known.length ? known.reduce((sum, value) => sum + value) / known.length : null;
}
