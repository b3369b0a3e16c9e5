// The map of the network, and the large picture beside it.

import { linkTo } from "./address.js";
import { arrange, byId, element, shape, show, targetOf } from "./dom.js";
import { FRAMES, HEIGHT, WIDTH, locate, project } from "./frames.js";
import { Screen, refreshPictures } from "./pictures.js";
import { LAND, STATE_LINES } from "./schematic.js";
import { LOOKS, dataAge, hasLook, hasOldData, lookOf, mark, patternOf, placeOf } from "./states.js";
import { number } from "./words.js";

const MOST_LABELS = 16;
const MOST_UNPLACED = 12;
// Airport radars stand close to others, so markers are nudged this far apart.
const LEAST_DISTANCE = 12;
// The metadata and the lowest sweep.
const ENOUGH_RECORDS = 7;
const HOVER_MILLISECONDS = 150;
// A finger's reach.
const REACH_PIXELS = 24;

/** @type {Map<string, {at: number[], isReal: boolean}>} */
const positions = new Map();
/** @type {Map<string, SVGElement>} */
const markers = new Map();
const others = shape("g", "others");
const layer = shape("g");
const screen = new Screen();
const caption = element("div", "caption");
/** @type {string | null} */
let spotlit = null;
/** @type {RunningStatus | null} */
let latest = null;
let hovering = 0;

/** @param {string} site of a radar that is on the map */
const pointOf = (site) => /** @type {number[]} */ (positions.get(site)?.at);

/** @param {Station[]} stations */
export function drawMap(stations) {
  for (const { site, longitude, latitude, kind } of stations) {
    const at = locate(longitude, latitude);
    if (at) positions.set(site, { at, isReal: kind !== "simulated" });
  }
  spreadOut([...positions.values()].filter(({ isReal }) => isReal).map(({ at }) => at));
  const insets = FRAMES.filter((frame) => frame.name);
  byId("map").setAttribute("viewBox", `0 0 ${WIDTH} ${HEIGHT}`);
  byId("map").replaceChildren(
    shape("g", "land", ...FRAMES.flatMap((frame) => LAND[frame.name].map((row) => through("polygon", frame, row)))),
    shape("g", "state-lines", ...STATE_LINES.map((row) => through("polyline", FRAMES[0], row))),
    shape("g", "insets", ...insets.flatMap(({ name, box: [x, y, width, height] }) => [
      shape("rect", { x, y, width, height, rx: 6 }),
      shape("text", { x: x + width / 2, y: y + height + 14 }, name),
    ])),
    others,
    layer,
  );
  byId("spotlight").replaceChildren(screen.node, caption);
}

/** @param {"polygon" | "polyline"} tag @param {typeof FRAMES[number]} frame @param {string} row */
function through(tag, frame, row) {
  const points = row.split(", ").map((point) => point.split(" ").map(Number)).map(([longitude, latitude]) => project(frame, longitude, latitude));
  return shape(tag, { points: points.join(" ") });
}

/** @param {number[][]} points */
function spreadOut(points) {
  for (let round = 0; round < 8; round++) {
    points.forEach((a, place) => {
      for (const b of points.slice(place + 1)) {
        const distance = Math.hypot(a[0] - b[0], a[1] - b[1]) || 1;
        if (distance >= LEAST_DISTANCE) continue;
        for (const axis of [0, 1]) {
          const push = (((a[axis] - b[axis]) / distance) * (LEAST_DISTANCE - distance)) / 2;
          a[axis] += push;
          b[axis] -= push;
        }
      }
    });
  }
}

/** @param {RunningStatus} status */
export function showMap(status) {
  latest = status;
  const { radars } = status;
  const placed = radars.filter((radar) => positions.has(radar.site));
  const labels = placeLabels(placed);
  // The troubled come first in the list, and must be drawn last to lie on top.
  arrange(layer, placed.map((radar) => marker(radar, labels.get(radar))).reverse());
  const followed = new Set(placed.map((radar) => radar.site));
  const rest = [...positions].filter(([site, { isReal }]) => isReal && !followed.has(site));
  show(others, ...rest.map(([, { at: [cx, cy] }]) => shape("circle", { cx, cy, r: 2.2 })));

  show(byId("map-legend"), ...Object.entries(LOOKS).map(([look, { name }]) => {
    const count = radars.filter((radar) => hasLook(radar, look)).length;
    return element(count ? "a" : "span", { href: count > 0 && `#radars/${look}` }, mark(/** @type {Look} */ (look)), element("b", {}, number(count)), name);
  }));

  const unplaced = radars.filter((radar) => !positions.has(radar.site));
  byId("unplaced").hidden = !unplaced.length;
  show(
    byId("unplaced"),
    "Not on the map:",
    ...unplaced.slice(0, MOST_UNPLACED).map((radar) => element("a", { href: linkTo(radar.site) }, mark(lookOf(radar)), radar.site)),
    unplaced.length > MOST_UNPLACED && `and ${number(unplaced.length - MOST_UNPLACED)} more`,
  );
  showSpotlight(status);
}

/**
 * Each goes to a side of its radar where it covers nothing and no other radar is nearer, or else nowhere.
 * @param {Radar[]} placed
 */
function placeLabels(placed) {
  const scale = matchMedia("(max-width: 44rem)").matches ? 1.8 : 1;
  const [across, down] = [32 * scale, 19 * scale];
  const groups = [placed, placed.filter((radar) => radar.troubled || hasOldData(radar)), placed.filter((radar) => radar.troubled)];
  const named = groups.find((some) => some.length <= MOST_LABELS) ?? [];
  /** @type {number[][]} */
  const taken = [];
  /** @type {Map<Radar, number[] | undefined>} */
  const labels = new Map();
  for (const radar of named) {
    const [x, y] = pointOf(radar.site);
    const rivals = placed.filter((other) => other !== radar).map(({ site }) => pointOf(site));
    /** @param {number[]} offset */
    const isFree = ([right, below]) =>
      Math.abs(x + right - WIDTH / 2) < WIDTH / 2 - 0.7 * across &&
      y + below > down / 2 &&
      rivals.every(([a, b]) => Math.hypot((a - x - right) / across, (b - y - below) / down) > 1.1) &&
      taken.every(([a, b]) => Math.abs(a - x - right) > 1.6 * across || Math.abs(b - y - below) > down);
    const offset = [[0, -down], [0, down], [across, 0], [-across, 0]].find(isFree);
    if (offset) taken.push([x + offset[0], y + offset[1]]);
    labels.set(radar, offset);
  }
  return labels;
}

// Markers are small and may overlap, so a click that is not on a name goes to the nearest.
byId("map").onclick = (event) => {
  if (targetOf(event).matches("a text") || event.ctrlKey || event.metaKey || event.shiftKey) return;
  const distances = [...layer.querySelectorAll("a")].map((node) => {
    const { x, y, width, height } = node.querySelector("circle")?.getBoundingClientRect() ?? new DOMRect();
    return { node, pixels: Math.hypot(x + width / 2 - event.clientX, y + height / 2 - event.clientY) };
  });
  const [nearest] = distances.filter(({ pixels }) => pixels < REACH_PIXELS).sort((a, b) => a.pixels - b.pixels);
  if (!nearest) return;
  event.preventDefault();
  location.hash = nearest.node.getAttribute("href") ?? "";
};

/** @param {Radar} radar @param {number[] | undefined} labelOffset */
function marker(radar, labelOffset) {
  const { site } = radar;
  let node = markers.get(site);
  if (!node) {
    node = shape("a", { href: linkTo(site), transform: `translate(${pointOf(site)})`, tabindex: -1, "data-site": site });
    node.onpointerenter = () => (hovering = setTimeout(spotlight, HOVER_MILLISECONDS, site));
    node.onpointerleave = () => clearTimeout(hovering);
    markers.set(site, node);
  }
  const look = lookOf(radar);
  show(
    node,
    shape("title", {}, `${site}, ${placeOf(radar)}: ${radar.remark || radar.health?.concern || LOOKS[look].name}`),
    shape("circle", { r: 13 }),
    shape("path", { class: `is-${look}`, d: LOOKS[look].path }),
    labelOffset && shape("text", { x: labelOffset[0], y: labelOffset[1] }, site),
  );
  return node;
}

/**
 * The large picture stays with the radar that was pointed at or opened last, in this browser.
 * @param {string} site
 */
export function spotlight(site) {
  spotlit = site;
  try {
    localStorage.setItem("spotlight", site);
  } catch {
    // The browser keeps nothing for this page.
  }
  if (latest) showSpotlight(latest);
  refreshPictures();
}

function remembered() {
  try {
    return localStorage.getItem("spotlight");
  } catch {
    return null;
  }
}

/** @param {RunningStatus} status */
function showSpotlight({ radars, time, pictures }) {
  const wanted = spotlit ?? remembered();
  /** @param {Radar} each */
  const merit = (each) => (each.volume ? Math.min(each.volume.records, ENOUGH_RECORDS) / (each.state === "ok" ? 1 : 2) : 0);
  const radar = radars.find((each) => each.site === wanted) ?? radars.filter(merit).sort((a, b) => merit(b) - merit(a))[0];
  byId("spotlight").hidden = !radar || !pictures.available;
  if (!radar) return;
  spotlit = radar.site;
  for (const [site, node] of markers) node.classList.toggle("spotlit", site === spotlit && pictures.available);
  byId("spotlight").href = linkTo(radar.site);
  screen.follow(radar, pictures.available);
  const words = [radar.remark, patternOf(radar), dataAge(radar, time)].filter(Boolean).join(" · ");
  show(caption, mark(lookOf(radar)), element("b", {}, radar.site), element("span", {}, words), element("span", "more", "Loop and history ›"));
}
