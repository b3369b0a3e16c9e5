// A tile for each radar.

import { arrange, byId, element, show } from "./dom.js";
import { Screen } from "./pictures.js";
import { dataAge, hasOldData, linkTo, lookOf, mark, patternOf, placeOf } from "./states.js";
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
const inOrder = (a, b) => Number(b.troubled) - Number(a.troubled) || a.site.localeCompare(b.site);

/** @param {RunningStatus} status */
export function showTiles(status) {
  const { radars, pictures } = status;
  const sites = new Set(radars.map((radar) => radar.site));
  for (const [site, tile] of tiles) {
    if (!sites.has(site) && tiles.delete(site)) tile.screen.close();
  }
  const wanted = byId("filter").value.trim().toUpperCase();
  const shown = radars.filter((radar) => `${radar.site} ${radar.place ?? ""}`.toUpperCase().includes(wanted)).sort(inOrder);
  arrange(byId("radars"), shown.map((radar) => {
    const tile = tiles.get(radar.site) ?? new Tile(radar.site);
    tiles.set(radar.site, tile);
    tile.update(radar, status);
    return tile.node;
  }));
  byId("radars").classList.toggle("plain", !pictures.available);
  const troubled = radars.filter((radar) => radar.troubled).length;
  const found = wanted ? `${number(shown.length)} of ${number(radars.length)}` : number(radars.length);
  show(byId("radar-count"), radars.length ? found + (troubled ? `, ${number(troubled)} in trouble` : "") : "none heard yet");
  byId("no-pictures").hidden = pictures.available;
  show(byId("no-pictures"), pictures.how_to_install);
}
