// Ask the tracker for news a few times a second, and say so plainly when it does not answer.

import { Refusal, call, rememberToken } from "./api.js";
import { byId, utc } from "./elements.js";
import { Pixels, Waterfalls } from "./images.js";
import { setUpPanels, showEvents, showLinks, showSetup, showState, showStatus } from "./panels.js";
import { Plots } from "./plots.js";
import { showSensors } from "./sensors.js";
import { Steering } from "./steering.js";

const REFRESH_MS = 250;
const RETRY_MS = 1000;

const seen = { run: null, unixSeconds: null };
const wanted = { frame: 0, event: 0, setup: -1, fringe_frame: 0, view: "delays" };
let instrument, setup, plots, waterfalls, pixels, steering;
let hurry; // Call it to have what the operator has just done shown at once.

// The page leaves out the pairs that the combiner does not measure.
const ofMeasured = (values) => values.filter((_, index) => instrument.measured[index]);

async function refresh() {
  if (!instrument) {
    instrument = await call("instrument");
    instrument.baselines = ofMeasured(instrument.baselines);
    setUpPanels(instrument);
    [plots, waterfalls, pixels] = [new Plots(instrument), new Waterfalls(instrument), new Pixels()];
    steering = new Steering(instrument, () => hurry());
  }
  const query = { ...wanted, baseline: byId("spectrum-of").value };
  const news = await call(`display?${new URLSearchParams(query)}`);
  seen.run ??= news.run;
  if (news.run !== seen.run) return location.reload(); // Another tracker, perhaps of another shape.
  for (const name of ["snr", "residual_nm"]) news.status[name] = ofMeasured(news.status[name]);
  seen.unixSeconds = Date.now() / 1000;
  wanted.event = news.events.at(-1)?.number ?? wanted.event;
  wanted.fringe_frame = news.fringes?.next_frame ?? wanted.fringe_frame;
  if (news.setup) {
    setup = news.setup;
    wanted.setup = setup.serial;
    showSetup(instrument, setup);
    steering.showSetup(setup);
  }
  if (news.series) {
    wanted.frame = news.series.next_frame;
    plots.add(news.series.columns, setup.frame_period_s);
    showLinks(news.series.usable);
  }
  showStatus(instrument, news.status, news.closed);
  showSensors(news.status.sensors);
  showEvents(news.events);
  steering.showStatus(news.status, news.closed);
  plots.draw(news.status, news.spectrum);
  if (query.view === "fringes") waterfalls.draw(news.status, news.fringes);
  if (query.view === "pixels") pixels.draw(news.pixels);
}

function showView(view) {
  wanted.view = view;
  for (const button of byId("views").children) button.setAttribute("aria-pressed", button.value === view);
  for (const part of document.querySelectorAll("[data-view]")) part.hidden = part.dataset.view !== view;
  hurry();
}

function showTrouble(error) {
  const needsToken = error?.status === 401;
  document.body.classList.toggle("stale", Boolean(error));
  byId("login").hidden = !needsToken;
  byId("lost").hidden = !error || needsToken;
  if (!error) return;
  showState("no contact", "unknown");
  byId("start").disabled = true;
  steering?.loseContact();
  const cause = error instanceof Refusal ? `The server says: ${error.message}.` : "Lost the server.";
  const since = seen.unixSeconds ? ` What is shown is from ${utc(seen.unixSeconds)} UTC.` : "";
  byId("lost").textContent = `${cause}${since} The state of the loop is not known. Trying again.`;
}

async function keepRefreshing() {
  const hurried = new Promise((resolve) => (hurry = resolve));
  const error = await refresh().then(() => null, (error) => error);
  showTrouble(error);
  const rested = new Promise((resolve) => setTimeout(resolve, error ? RETRY_MS : REFRESH_MS));
  Promise.race([hurried, rested]).then(keepRefreshing);
}

function onClick(id, path, body = () => ({})) {
  byId(id).addEventListener("click", async () => {
    const error = await call(path, body()).then(() => null, (error) => error);
    byId("refused").hidden = !error;
    const outcome = error instanceof Refusal ? `was refused: ${error.message}` : "got no answer";
    byId("refused").textContent = `${byId(id).textContent} ${outcome}.`;
  });
}

onClick("start", "start");
onClick("stop", "stop");
for (const kind of ["jump", "dropout"]) {
  onClick(kind, "simulate", () => ({ kind, telescope: Number(byId("victim").value) }));
}
for (const button of byId("views").children) button.addEventListener("click", () => showView(button.value));
byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  rememberToken(byId("token").value);
});
keepRefreshing();
