// The volumes that were written, or found lost, last.

import { byId, element, fetchJson, show, table } from "./dom.js";
import { linkTo } from "./states.js";
import { fileOf, lacksOf, outcomeOf, timeOf } from "./story.js";

const ROWS = 12;
let shownFor = "";

/** @type {Column<Volume>[]} */
const COLUMNS = [
  ["Radar", "site", (volume) => element("a", { href: linkTo(volume.site) }, volume.site)],
  ["Scan began", "time", timeOf],
  ["Outcome", "result", outcomeOf],
  ["Lacks", "lacks", (volume) => lacksOf(volume) + (volume.outcome !== "lost" && volume.joined_late ? " (joined late)" : "")],
  ["File", "number file", (volume) => fileOf(volume)],
];

/** @param {Status} status */
export async function showRecentVolumes({ volumes, lost }) {
  const signature = JSON.stringify([volumes, lost?.count]);
  if (!lost || signature === shownFor) return;
  const written = await fetchJson(`api/volumes?limit=${ROWS}`).catch(() => null);
  if (!written) return;
  shownFor = signature;
  /** @param {Volume} volume */
  const changed = (volume) => (volume.outcome === "lost" ? volume.noticed : (volume.finished ?? ""));
  const rows = [...written, ...lost.newest].sort((a, b) => changed(b).localeCompare(changed(a))).slice(0, ROWS);
  byId("volumes-section").hidden = !rows.length;
  show(byId("volumes-section"), element("div", "heading", element("h2", {}, "Latest volumes")), element("div", "card", table("volumes", COLUMNS, rows)));
}
