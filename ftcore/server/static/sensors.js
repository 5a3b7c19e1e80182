// What the vibration sensors gain, and which of their channels are in use.

import { byId, element, say } from "./elements.js";

const QUIET = ["learning", "useless", "ignored"]; // These are not faults.

let shown;

export function showSensors(sensors) {
  byId("sensors-view").hidden = !sensors;
  if (!sensors || JSON.stringify(sensors) === shown) return;
  shown = JSON.stringify(sensors);
  const { residual_ratio: ratio, channels, silent_sources: silent } = sensors;
  const used = channels.filter((channel) => channel.verdict === "used").length;
  const gain = ratio == null
    ? `none of ${channels.length} in use`
    : `${used} of ${channels.length} in use, residual ×${ratio.toFixed(2)} (estimated)`;
  say("sensing", [`sensors: ${gain}`, ...silent.map((name) => `${name} is silent`)].join("; "));
  byId("sensing").className = silent.length ? "silent" : ratio == null ? "" : "used";
  const telescopes = [...new Set(channels.map((channel) => channel.telescope))].sort((j, k) => j - k);
  byId("sensors").replaceChildren(
    ...telescopes.map((number) => {
      const own = channels.filter((channel) => channel.telescope === number);
      return element("div", "", element("b", "", `T${number}`), ...own.map(row));
    }),
  );
}

function row({ name, verdict }) {
  const look = verdict === "used" ? "used" : QUIET.includes(verdict) ? "" : "faulty";
  return element("p", look, element("span", "", name), element("span", "", verdict));
}
