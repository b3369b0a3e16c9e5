// The view of one radar, at #radar/SITE.

import { keyOf, showDay } from "./day.js";
import { byId, element, fetchJson, show, targetOf } from "./dom.js";
import { Loop } from "./loop.js";
import { spotlight } from "./map.js";
import { refreshPictures } from "./pictures.js";
import { dataAge, lookOf, mark, patternOf, placeOf } from "./states.js";
import { outcomeOf, story, timeOf } from "./story.js";

const REFRESH_MILLISECONDS = 5000;
/** @type {Record<string, number>} */
const ARROWS = { ArrowLeft: -1, ArrowRight: 1 };
const dialog = byId("radar-view");
/** @type {RadarView | null} */
let view = null;
/** @type {RunningStatus} There is no view before the first has come. */
let status;

class RadarView {
  /** @param {string} site */
  constructor(site) {
    this.site = site;
    /** @type {RadarDay | null} */
    this.day = null;
    this.chosen = "";
    this.askedAt = -Infinity;
    this.loop = new Loop(() => this.choose());
    for (const id of ["day-title", "day-legend", "day-strip", "story-title", "story"]) show(byId(id));
  }

  async refresh() {
    this.showHeading();
    if (performance.now() - this.askedAt < REFRESH_MILLISECONDS) return;
    this.askedAt = performance.now();
    const day = await fetchJson(`api/radars/${encodeURIComponent(this.site)}`).catch(() => null);
    if (view !== this) return;
    if (!day) return this.day || show(byId("story"), element("p", {}, "This radar's history cannot be had just now."));
    this.day = day;
    this.loop.use(day.volumes);
    this.showHistory();
  }

  showHeading() {
    const radar = status.radars.find((each) => each.site === this.site);
    show(byId("radar-title"), radar && mark(lookOf(radar)), this.site, radar && element("span", {}, placeOf(radar)));
    if (!radar) return show(byId("radar-facts"), "This node does not follow such a radar.");
    show(
      byId("radar-facts"),
      radar.simulated && element("span", "simulated", "Simulated"),
      radar.remark && element("b", radar.troubled ? "bad" : "warn", radar.remark),
      element("span", {}, [patternOf(radar), dataAge(radar, status.time)].filter(Boolean).join(" · ")),
      radar.health && element("span", radar.health.concern ? "health warn" : "health", `The radar reports: ${radar.health.summary}`),
    );
  }

  /** Of the chosen volume, or else of the newest. */
  get place() {
    const volumes = this.day?.volumes ?? [];
    const found = volumes.findIndex((volume) => keyOf(volume) === this.chosen);
    return found < 0 ? volumes.length - 1 : found;
  }

  /** @param {Volume} [volume] */
  choose(volume) {
    this.chosen = volume ? keyOf(volume) : "";
    if (volume) this.loop.hold({ volume, sweep: 0 });
    this.showHistory();
  }

  /** @param {number} by */
  move(by) {
    const volume = this.day?.volumes[this.place + by];
    if (volume) this.choose(volume);
  }

  showHistory() {
    const { place, day } = this;
    if (!day) return;
    const volume = day.volumes[place];
    showDay(day, volume && keyOf(volume), status.time);
    show(byId("story-title"), ...(volume ? [timeOf(volume), outcomeOf(volume)] : ["No volumes"]));
    show(byId("story"), ...(volume ? story(volume) : [element("p", {}, "Nothing of this radar is on record.")]));
    byId("story-earlier").disabled = place <= 0;
    byId("story-later").disabled = place >= day.volumes.length - 1;
  }
}

export function showRadarView(latest = status) {
  status = latest;
  if (!status) return;
  const site = /^#radar\/(\w{4})$/.exec(location.hash)?.[1].toUpperCase();
  if (view?.site !== site) {
    view?.loop.close();
    view = site ? new RadarView(site) : null;
    if (site && !dialog.open) dialog.showModal();
    if (site) spotlight(site);
    else dialog.close();
  }
  view?.refresh();
}

addEventListener("hashchange", () => showRadarView());
dialog.addEventListener("close", () => {
  if (!view || dialog.open) return;
  history.pushState(null, "", location.pathname + location.search);
  showRadarView();
  refreshPictures();
});
dialog.addEventListener("click", ({ target }) => {
  if (target === dialog) dialog.close();
});
dialog.addEventListener("keydown", ({ key, target }) => {
  if (key in ARROWS && target !== byId("loop-position")) view?.move(ARROWS[key]);
});
byId("radar-close").onclick = () => dialog.close();
byId("story-earlier").onclick = () => view?.move(-1);
byId("story-later").onclick = () => view?.move(1);
byId("day-strip").onclick = (event) => {
  const { key } = targetOf(event).dataset;
  if (key) view?.choose(view.day?.volumes.find((volume) => keyOf(volume) === key));
};
