// Asks the daemon for its state every other second while the page is in sight, and hands it to each part of the page.

import { scrollToAddress } from "./address.js";
import { byId, fetchJson, show, sleep, targetOf } from "./dom.js";
import { showLinks } from "./links.js";
import { drawMap, showMap } from "./map.js";
import { showParts } from "./parts.js";
import { refreshPictures } from "./pictures.js";
import { showFigures, showProblems, showVerdict } from "./problems.js";
import { showRadarView } from "./radar.js";
import { showRecentVolumes } from "./recent.js";
import { learnRegions, showTiles } from "./tiles.js";
import { dateAndTime, duration, hourAndMinute, toIso } from "./words.js";

const PERIOD_SECONDS = 2;
// The title of a tab in the background still tells of problems.
const HIDDEN_PERIOD_SECONDS = 30;

/** @type {Status | null} */
let latest = null;
let hasMap = false;

/** @param {Status} status */
async function showStatus(status) {
  // The daemon has been upgraded, and its page with it.
  if (latest && latest.version !== status.version) return location.reload();
  latest = status;
  showStaleness(status.pictures ? [] : [`ldmingest is not ready: ${status.problem}.`], false);
  byId("simulated").hidden = byId("simulated-badge").hidden = !status.simulated && !status.radars.some((radar) => radar.simulated);
  show(byId("clock"), `${hourAndMinute(toIso(status.time))} UTC`);
  show(byId("version"), `ldmingest ${status.version}`);
  show(byId("uptime"), status.uptime ? `up for ${duration(status.uptime)}` : "waiting to open its state");
  showProblems(status);
  showFigures(status);
  showLinks(status);
  showParts(status);
  byId("weather").hidden = byId("radars-link").hidden = byId("polling-link").hidden = !status.radars.length;
  if (status.pictures && status.radars.length && !hasMap) {
    const stations = await fetchJson("api/stations").catch(() => null);
    if (stations) drawMap(stations);
    learnRegions(stations ?? []);
    hasMap = Boolean(stations);
  }
  showRadarView(status.pictures ? status : null);
  await showRadars();
}

async function showRadars() {
  if (!latest?.pictures || !latest.radars.length) return;
  showMap(latest);
  showTiles(latest);
  refreshPictures();
  await showRecentVolumes(latest);
}

/** A radar's view covers the page, and so has a warning of its own. @param {Child[]} words @param {boolean} isStale */
function showStaleness(words, isStale) {
  document.body.classList.toggle("stale", isStale);
  byId("no-contact").hidden = !isStale;
  byId("radar-no-contact").hidden = !words.length;
  for (const id of ["no-contact", "radar-no-contact"]) show(byId(id), ...words);
}

function showNoContact() {
  const then = latest && toIso(latest.time);
  showVerdict({ tone: "bad", text: "no contact" });
  showStaleness(["ldmingest does not answer. ", then && `What follows is from ${dateAndTime(then)} UTC. `, "This page keeps trying."], true);
  showRadarView(null);
}

const nextShowing = () => new Promise((resolve) => (document.onvisibilitychange = resolve));

byId("filter").oninput = () => latest?.pictures && showTiles(latest);
addEventListener("hashchange", async ({ oldURL = "" }) => {
  await showRadars();
  if (!oldURL.includes("#radar/")) scrollToAddress();
});
// A link to the address that the page has already changes nothing, but must still lead there.
addEventListener("click", (event) => targetOf(event).closest("a")?.getAttribute("href") === location.hash && scrollToAddress());
for (;;) {
  const isFirst = !latest;
  const status = await fetchJson("api/status").catch(() => null);
  if (status) await showStatus(status).catch(reportError);
  else showNoContact();
  if (isFirst) scrollToAddress();
  await Promise.race([sleep(document.hidden ? HIDDEN_PERIOD_SECONDS : PERIOD_SECONDS), nextShowing()]);
}
