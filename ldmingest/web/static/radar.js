// The view of one radar. Its loop, strip and story all show what the address has chosen.

import { addressAfter, keyOf, linkTo, linkToVolume, replaceAddress, timeIn } from "./address.js";
import { showDay } from "./day.js";
import { byId, element, fetchJson, show, targetOf } from "./dom.js";
import { Loop } from "./loop.js";
import { spotlight } from "./map.js";
import { refreshPictures } from "./pictures.js";
import { showSubject } from "./problems.js";
import { dataAge, lookOf, mark, patternOf, placeOf } from "./states.js";
import { outcomeOf, story, timeOf } from "./story.js";
import { dateAndTime, toSeconds } from "./words.js";

const REFRESH_MILLISECONDS = 5000;
// The time of a lost volume is an estimate, which may change.
const SAME_VOLUME_SECONDS = 3600;
/** @type {Record<string, number>} */
const ARROWS = { ArrowLeft: -1, ArrowRight: 1 };
const dialog = byId("radar-view");
/** @type {RadarView | null} */
let view = null;
/** @type {RunningStatus | null} It is null while the daemon does not tell of its radars. */
let status = null;

class RadarView {
  /** @param {string} site */
  constructor(site) {
    this.site = site;
    /** @type {RadarDay | NoRadar | null} */
    this.answer = null;
    this.askedAt = -Infinity;
    this.askedFor = "";
    this.loop = new Loop();
    this.wantsStill = matchMedia("(prefers-reduced-motion: reduce)").matches;
    for (const id of ["day-title", "day-legend", "day-strip", "story-title", "story"]) show(byId(id));
  }

  get volumes() {
    return this.answer?.volumes ?? [];
  }

  get key() {
    return addressAfter("radar")?.[1] ?? "";
  }

  /** @returns {Frame | undefined} */
  get chosen() {
    const { key, volumes } = this;
    const time = timeIn(key);
    if (!time) return undefined;
    /** @param {Volume} each */
    const isNear = (each) => key.endsWith(`-${each.number}`) && Math.abs(toSeconds(each.time) - toSeconds(time)) < SAME_VOLUME_SECONDS;
    const volume = volumes.find((each) => keyOf(each) === key) ?? volumes.find(isNear) ?? volumes.find((each) => each.time === time);
    return volume && { volume, sweep: Number(addressAfter("radar")?.[2]) || 0 };
  }

  async refresh() {
    this.draw();
    const isNewChoice = this.key !== this.askedFor && !this.chosen;
    if (performance.now() - this.askedAt < REFRESH_MILLISECONDS && !isNewChoice) return;
    this.askedAt = performance.now();
    const key = (this.askedFor = this.key);
    const answer = await fetchJson(`api/radars/${encodeURIComponent(this.site)}?at=${timeIn(key) ?? ""}`).catch(() => null);
    if (view !== this || key !== this.askedFor) return;
    if (!answer) {
      if (this.answer) return;
      this.loop.use([], undefined);
      return show(byId("story"), element("p", {}, "This radar's history cannot be had just now."));
    }
    const isFirst = !this.answer;
    this.answer = answer;
    this.draw();
    if (isFirst) byId("day-strip").scrollLeft = byId("day-strip").scrollWidth;
    const newest = this.volumes.at(-1);
    if (isFirst && this.wantsStill && !key && newest) choose({ volume: newest, sweep: 0 });
  }

  draw() {
    const { answer, chosen, site } = this;
    const radar = status?.radars.find((each) => each.site === site);
    showSubject(chosen ? `${site}, ${timeOf(chosen.volume)}` : site);
    show(byId("radar-title"), radar && mark(lookOf(radar)), site, radar && element("span", {}, placeOf(radar)));
    show(byId("radar-facts"), ...(radar && status ? factsOf(radar, status.time) : []));
    const fault = this.fault(Boolean(radar));
    byId("radar-fault").hidden = !fault.length;
    show(byId("radar-fault"), ...fault);
    byId("radar-body").hidden = Boolean(answer && !radar && !this.volumes.length);
    if (!answer?.volumes) return;
    const volume = chosen?.volume ?? answer.volumes.at(-1);
    this.loop.use(answer.volumes, chosen);
    showDay(answer, chosen?.volume);
    show(byId("story-title"), ...(volume ? [!chosen && element("span", "quiet", "Newest volume"), timeOf(volume), outcomeOf(volume)] : ["No volumes"]));
    show(byId("story"), ...(volume ? story(volume) : [element("p", {}, "Nothing of this radar is on record.")]));
    // A button that is disabled would lose the focus.
    byId("story-earlier").ariaDisabled = String(Boolean(chosen && !this.beside(-1)));
    byId("story-later").ariaDisabled = String(Boolean(chosen && !this.beside(1)));
  }

  /** What is wrong with the address. @param {boolean} isFollowed @returns {Child[]} */
  fault(isFollowed) {
    const { answer, key, site } = this;
    if (!answer) return [];
    const near = answer.suggestion;
    const hint = near ? [" Did you mean ", element("a", { href: linkTo(near.site) }, `${near.site} (${near.place})`), "?"] : [];
    if (!answer.volumes) return [`“${site}” is not a radar's name, which has four letters or digits.`, ...hint];
    if (status && !isFollowed) return [`This node does not follow ${site}.`, ...hint];
    if (!key || this.chosen || key !== this.askedFor) return [];
    const time = timeIn(key);
    return [time ? `No volume of ${dateAndTime(time)} is on record.` : `“${key}” is not a volume's time.`];
  }

  /** The frame that many steps from the one that is shown. @param {number} by */
  beside(by) {
    const { loop } = this;
    const steps = this.volumes.flatMap((volume) => loop.framesOf(volume)).filter((frame) => !frame.sweep || loop.isDrawn(frame));
    const shown = loop.current ?? steps.at(-1);
    const exact = steps.findIndex(({ volume, sweep }) => volume === shown?.volume && sweep === shown.sweep);
    return steps[(exact < 0 ? steps.findIndex(({ volume }) => volume === shown?.volume) : exact) + by];
  }

  /** @param {number} by */
  move(by) {
    choose(this.beside(by) ?? this.loop.current);
  }
}

/** @param {Radar} radar @param {number} now */
const factsOf = (radar, now) => [
  radar.simulated && element("span", "simulated", "Simulated"),
  radar.remark && element("b", radar.troubled ? "bad" : "warn", radar.remark),
  element("span", {}, [patternOf(radar), dataAge(radar, now)].filter(Boolean).join(" · ")),
  radar.health && element("span", radar.health.concern ? "health warn" : "health", `The radar reports: ${radar.health.summary}`),
];

/** @param {Frame | undefined} frame */
function choose(frame) {
  if (frame) replaceAddress(linkToVolume(frame.volume, frame.sweep));
}

/** @param {RunningStatus | null} latest */
export function showRadarView(latest) {
  status = latest;
  const site = addressAfter("radar")?.[0]?.toUpperCase();
  if (!site && addressAfter("radar")) return replaceAddress("#radars/all");
  if (view?.site !== site) {
    view?.loop.close();
    view = site ? new RadarView(site) : null;
    if (site && !dialog.open) dialog.showModal();
    if (site && status?.radars.some((radar) => radar.site === site)) spotlight(site);
    if (!site) dialog.close();
  }
  view?.refresh();
}

addEventListener("hashchange", (event) => {
  // A view that was opened from the page is closed by going back to the page.
  if (event.isTrusted && !view && addressAfter("radar")) history.replaceState({ isFromPage: true }, "");
  showRadarView(status);
});
dialog.addEventListener("close", () => {
  if (dialog.open) return;
  showSubject("");
  refreshPictures();
  if (view && history.state?.isFromPage) history.back();
  else if (view) replaceAddress("");
});

// A selection that is dragged past the edge ends in a click on the backdrop too.
let beganOnBackdrop = false;
dialog.addEventListener("pointerdown", ({ target }) => (beganOnBackdrop = target === dialog));
dialog.addEventListener("click", (event) => {
  if (event.target === dialog && beganOnBackdrop) return dialog.close();
  const hash = targetOf(event).closest("a")?.getAttribute("href");
  if (!hash?.startsWith("#") || event.ctrlKey || event.metaKey || event.shiftKey) return;
  event.preventDefault();
  const isInDay = targetOf(event).closest("#day");
  replaceAddress(hash);
  if (isInDay) byId("story-card").scrollIntoView({ block: "nearest" });
});
addEventListener("keydown", (event) => {
  const isPlain = !(event.altKey || event.ctrlKey || event.metaKey || event.shiftKey);
  if (!view || !isPlain || !(event.key in ARROWS)) return;
  event.preventDefault();
  view.move(ARROWS[event.key]);
});
byId("radar-close").onclick = () => dialog.close();
byId("story-earlier").onclick = () => view?.move(-1);
byId("story-later").onclick = () => view?.move(1);
byId("loop-play").onclick = () => (view?.loop.held ? replaceAddress(linkTo(view.site)) : view?.move(0));
byId("loop-position").oninput = () => choose(view?.loop.frames[byId("loop-position").valueAsNumber]);
