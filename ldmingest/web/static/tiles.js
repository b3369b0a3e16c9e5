// A tile for each radar.

import { addressAfter, linkTo } from "./address.js";
import { arrange, byId, element, show } from "./dom.js";
import { Screen } from "./pictures.js";
import { LOOKS, dataAge, hasLook, hasOldData, isCurrent, lookOf, mark, patternOf, placeOf } from "./states.js";
import { count, lacking, number } from "./words.js";

const USUAL_RECORDS = 55;
/** @type {Map<string, Tile>} */
const tiles = new Map();

class Tile {
  /** @param {string} site */
  constructor(site) {
    this.screen = new Screen("?size=thumbnail");
    this.words = element("div", "words");
    this.node = element("a", { href: linkTo(site), "data-site": site }, this.screen.node, this.words);
    this.signature = "";
    // The length of its last volume scales the strip of its next.
    this.records = USUAL_RECORDS;
  }

  /** @param {Radar} radar @param {RunningStatus} status */
  update(radar, { time, pictures }) {
    const look = lookOf(radar);
    const age = dataAge(radar, time);
    this.screen.follow(radar, pictures.available);
    const concern = radar.health?.concern;
    const signature = JSON.stringify([look, age, radar.data_state, radar.remark, concern, radar.scan_pattern, radar.volume]);
    if (signature === this.signature) return;
    this.signature = signature;
    this.node.className = `radar card ${look}`;
    this.records = radar.volume?.end ?? this.records;
    show(
      this.words,
      element("p", "title", mark(look), element("b", {}, radar.site), element("span", "pattern quiet", patternOf(radar))),
      element("p", { class: "place quiet", title: placeOf(radar) }, placeOf(radar)),
      strip(radar.volume, this.records),
      element("p", hasOldData(radar) ? "age warn" : "age quiet", age, radar.simulated && element("span", "simulated", "Simulated")),
      concern && element("p", "health warn", `Radar: ${concern}`),
      radar.remark && element("p", `remark ${radar.troubled ? "bad" : "warn"}`, radar.remark),
    );
  }
}

/** @param {Progress | null} volume @param {number} expected */
function strip(volume, expected) {
  const highest = volume?.highest ?? 0;
  const length = volume?.end ?? Math.max(highest + 1, expected);
  const holes = new Set(volume?.holes), disordered = new Set(volume?.out_of_order);
  /** @type {[kind: string, records: number][]} */
  const runs = [];
  for (let record = 1; record <= length; record++) {
    let kind = holes.has(record) ? "hole" : disordered.has(record) ? "disordered" : "received";
    if (record > highest) kind = volume && !volume.open ? "hole" : "ahead";
    else if (volume && record < volume.joined_at) kind = "ahead";
    const run = runs.at(-1);
    if (run?.[0] === kind) run[1]++;
    else runs.push([kind, 1]);
  }
  const pieces = runs.map(([kind, records]) => {
    const piece = element("i", kind);
    piece.style.flexGrow = String(records);
    return piece;
  });
  const endMissing = volume !== null && !volume.open && !volume.end;
  const lacks = holes.size || endMissing ? `; it lacks ${lacking([...holes], endMissing)}` : "";
  const title = volume ? `${count(volume.records, "record")} received${lacks}` : "no volume yet";
  return element("div", { class: "strip", role: "img", title, "aria-label": title }, ...pieces);
}

// Holes in open volumes come and go by the second, and tiles must not jump about for them.
/** @param {Radar} a @param {Radar} b */
const inOrder = (a, b) => Number(b.troubled) - Number(a.troubled) || Number(hasOldData(b)) - Number(hasOldData(a)) || a.site.localeCompare(b.site);

/** @typedef {[name: string, has: (radar: Radar) => boolean]} Group */
/** @type {Map<string | undefined, Group>} Those that the address can name. */
const GROUPS = new Map([
  ["trouble", ["in trouble", (radar) => radar.troubled]],
  ["behind", ["not current", (radar) => !isCurrent(radar)]],
]);
for (const [look, { name }] of Object.entries(LOOKS)) GROUPS.set(look, [name, (radar) => hasLook(radar, look)]);
/** @type {Group | undefined} */
let group;

/** @type {Map<string, string>} */
const regionNames = new Map();
/** @type {Set<string>} */
const stateCodes = new Set();

/** @param {Station[]} stations */
export function learnRegions(stations) {
  for (const { site, region, region_name: name } of stations) {
    regionNames.set(site, name);
    stateCodes.add(region);
  }
}

/** @param {string} text @returns {string[]} */
const wordsIn = (text) =>
  text.toUpperCase().replace(/\bO['’ ]/g, "O").replace(/\bFT\b/g, "FORT").replace(/\bSAINT\b/g, "ST").replace(/['’]/g, "").match(/[\p{L}\d]+/gu) ?? [];

/** Each word must begin one of its words. People leave out the K of a name. @param {Radar} radar @param {string[]} wanted */
function fits({ site, place }, wanted) {
  const words = wordsIn(`${site} ${site.slice(1)} ${place ?? ""} ${regionNames.get(site) ?? ""}`);
  return wanted.every((each) => words.some((word) => (stateCodes.has(each) ? word === each : word.startsWith(each))));
}

/** @param {RunningStatus} status */
export function showTiles(status) {
  const { radars, pictures } = status;
  const sites = new Set(radars.map((radar) => radar.site));
  for (const [site, tile] of tiles) {
    if (!sites.has(site) && tiles.delete(site)) tile.screen.close();
  }
  // Behind a radar's view, the tiles stay as they were.
  if (!addressAfter("radar")) group = GROUPS.get(addressAfter("radars")?.[0]);
  const typed = byId("filter").value.trim();
  const wanted = wordsIn(typed);
  const shown = radars.filter((radar) => (wanted.length ? fits(radar, wanted) : !group || group[1](radar))).sort(inOrder);
  arrange(byId("radars"), shown.map((radar) => {
    const tile = tiles.get(radar.site) ?? new Tile(radar.site);
    tiles.set(radar.site, tile);
    tile.update(radar, status);
    return tile.node;
  }));
  byId("radars").classList.toggle("plain", !pictures.available);
  const troubled = radars.filter((radar) => radar.troubled).length;
  const found = shown.length < radars.length ? `${number(shown.length)} of ${number(radars.length)}` : number(radars.length);
  const link = group && !wanted.length ? element("a", { href: "#radars/all" }, "show all") : troubled && element("a", { href: "#radars/trouble" }, `${number(troubled)} in trouble`);
  show(byId("radar-count"), found, group && !wanted.length && `: ${group[0]}`, link && " · ", link);
  byId("no-radars").hidden = shown.length > 0;
  show(byId("no-radars"), typed ? `None of these radars fits “${typed}”. Try a name such as KTLX, a town or a state.` : "There is no such radar just now.");
  byId("no-pictures").hidden = pictures.available;
  show(byId("no-pictures"), pictures.how_to_install);
}
