// The volumes that were written, or found lost, last: all of them, or the kind that the address names.

import { addressAfter, linkToVolume } from "./address.js";
import { byId, element, fetchJson, show, table } from "./dom.js";
import { fileOf, lacksOf, outcomeOf, timeOf } from "./story.js";

const ROWS = 12;
const ROWS_OF_A_KIND = 500;
/** @type {Record<string, [name: string, query: string]>} */
const KINDS = {
  all: ["all", `limit=${ROWS}`],
  trouble: ["partial or lost", `partial&lost&limit=${ROWS_OF_A_KIND}`],
  partial: ["partial", `partial&limit=${ROWS_OF_A_KIND}`],
  lost: ["lost", `lost&limit=${ROWS_OF_A_KIND}`],
};
let shownFor = "";

/** @type {Column<Volume>[]} */
const COLUMNS = [
  ["Radar", "site", (volume) => element("a", { href: linkToVolume(volume) }, volume.site)],
  ["Scan began", "time", (volume) => element("a", { class: "plain", href: linkToVolume(volume), tabindex: -1 }, timeOf(volume))],
  ["Outcome", "result", outcomeOf],
  ["Lacks", "lacks", (volume) => lacksOf(volume) + (volume.outcome !== "lost" && volume.joined_late ? " (joined late)" : "")],
  ["File", "number file", (volume) => fileOf(volume)],
];

let kind = "all";

/** @param {RunningStatus} status */
export async function showRecentVolumes({ volumes, lost }) {
  // Behind a radar's view, the list stays as it was.
  if (!addressAfter("radar")) kind = Object.keys(KINDS).find((each) => each === addressAfter("volumes")?.[0]) ?? "all";
  const signature = JSON.stringify([kind, volumes, lost.count]);
  if (signature === shownFor) return;
  const asked = kind;
  const [name, query] = KINDS[kind];
  const found = await fetchJson(`api/volumes?${query}`).catch(() => null);
  if (!found || asked !== kind) return;
  shownFor = signature;
  /** @param {Volume} volume */
  const changed = (volume) => (volume.outcome === "lost" ? volume.noticed : (volume.finished ?? ""));
  const rows = kind === "all" ? [...found, ...lost.newest].sort((a, b) => changed(b).localeCompare(changed(a))).slice(0, ROWS) : found;
  const choices = Object.entries(KINDS).map(([each, [words]]) => element("a", { href: `#volumes/${each}`, "aria-current": each === kind && "true" }, words));
  byId("volumes-section").hidden = !rows.length && kind === "all";
  show(
    byId("volumes-section"),
    element("div", "heading", element("h2", {}, "Latest volumes"), element("span", "legend", ...choices)),
    rows.length ? element("div", "card", table("volumes", COLUMNS, rows)) : element("p", {}, `No volume on record is ${name}. One that has been repaired counts as whole.`),
  );
}
