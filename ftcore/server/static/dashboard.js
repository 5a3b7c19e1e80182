// Ask the tracker for news a few times a second, and say so plainly when it does not answer.

import { Refusal, call, rememberToken } from "./api.js";
import { byId, utc } from "./elements.js";
import { setUpPanels, showEvents, showLinks, showState, showStatus } from "./panels.js";
import { Plots } from "./plots.js";

const REFRESH_MS = 250;
const RETRY_MS = 1000;

const seen = { run: null, frame: 0, event: 0, unixSeconds: null };
let plots = null;

async function refresh() {
  if (!plots) {
    const instrument = await call("instrument");
    setUpPanels(instrument);
    plots = new Plots(instrument);
  }
  const news = await call(`display?frame=${seen.frame}&event=${seen.event}&baseline=${byId("spectrum-of").value}`);
  seen.run ??= news.run;
  if (news.run !== seen.run) return location.reload(); // Another tracker, perhaps of another shape.
  seen.unixSeconds = Date.now() / 1000;
  seen.event = news.events.at(-1)?.number ?? seen.event;
  if (news.series) {
    seen.frame = news.series.next_frame;
    plots.add(news.series.columns);
    showLinks(news.series.usable);
  }
  showStatus(news.status, news.closed);
  showEvents(news.events);
  plots.draw(news.status, news.events, news.spectrum);
}

function showTrouble(error) {
  const needsToken = error?.status === 401;
  document.body.classList.toggle("stale", Boolean(error));
  byId("login").hidden = !needsToken;
  byId("lost").hidden = !error || needsToken;
  if (!error) return;
  showState("no contact", "unknown");
  byId("start").disabled = true;
  const cause = error instanceof Refusal ? `The server says: ${error.message}.` : "Lost the server.";
  const since = seen.unixSeconds ? ` What is shown is from ${utc(seen.unixSeconds)} UTC.` : "";
  byId("lost").textContent = `${cause}${since} The state of the loop is not known. Trying again.`;
}

async function keepRefreshing() {
  const error = await refresh().then(() => null, (error) => error);
  showTrouble(error);
  setTimeout(keepRefreshing, error ? RETRY_MS : REFRESH_MS);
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
byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  rememberToken(byId("token").value);
});
keepRefreshing();
