// The loop of the lowest sweeps of ten volumes. It plays, or stands at the frame that it is given.

import { byId, element, encodePath, show } from "./dom.js";
import { fetchPicture } from "./pictures.js";
import { hasFile } from "./story.js";
import { dateAndTime, timeOfDay } from "./words.js";

const VOLUMES = 10;
const FRAME_MILLISECONDS = 350;
// The loop rests this many frames' time on the newest.
const REST = 4;
const RETRY_MILLISECONDS = 5000;

/** @param {Volume} volume */
const hasPicture = (volume) => hasFile(volume) || volume.outcome === "open";
/** @param {Frame} frame */
const addressOf = ({ volume, sweep }) => `quicklook/${encodePath(volume.path ?? "")}.png${sweep ? `?sweep=${sweep}` : ""}`;

export class Loop {
  constructor() {
    /** @type {Volume[]} */
    this.volumes = [];
    /**
     * By address: the answer, and how many records the volume had when it was asked for.
     * @type {Map<string, PictureAnswer & {records: number, at: number}>}
     */
    this.pictures = new Map();
    /** @type {Frame | undefined} */
    this.held = undefined;
    this.step = 0;
    this.timer = setInterval(() => this.advance(), FRAME_MILLISECONDS);
    this.draw();
  }

  /** Its first lowest sweep, whose picture says which others there are. @param {Volume} volume @returns {Frame[]} */
  framesOf(volume) {
    const later = this.pictures.get(addressOf({ volume, sweep: 0 }))?.later ?? [];
    return [0, ...later].map((sweep) => ({ volume, sweep }));
  }

  /** @param {Frame} frame */
  isDrawn(frame) {
    return Boolean(this.pictures.get(addressOf(frame))?.image);
  }

  get frames() {
    return this.volumes.flatMap((volume) => this.framesOf(volume)).filter((frame) => this.isDrawn(frame));
  }

  /** @returns {Frame | undefined} */
  get current() {
    const { frames } = this;
    return this.held ?? frames[this.step] ?? frames.at(-1);
  }

  /**
   * It takes the last ten volumes, or the ten among which the held one is.
   * @param {Volume[]} volumes @param {Frame | undefined} held
   */
  use(volumes, held) {
    const drawable = volumes.filter(hasPicture);
    const newer = held ? drawable.filter(({ time }) => time > held.volume.time).length : 0;
    this.volumes = drawable.slice(0, drawable.length - newer + (newer % VOLUMES)).slice(-VOLUMES);
    this.held = held;
    this.isInformed = true;
    this.draw();
    this.load();
  }

  advance() {
    if (this.held) return;
    this.step = (this.step + 1) % (this.frames.length + REST);
    this.draw();
  }

  /** @param {Frame} frame */
  isWanted(frame) {
    const known = this.pictures.get(addressOf(frame));
    if (!known) return hasPicture(frame.volume);
    const mayDiffer = known.records !== frame.volume.records || known.status === 0 || known.status === 503;
    return mayDiffer && performance.now() - known.at > RETRY_MILLISECONDS;
  }

  /** One at a time: the held one, and then the newest first. */
  async load() {
    if (this.isLoading) return;
    this.isLoading = true;
    const kept = () => [...this.volumes.flatMap((volume) => this.framesOf(volume)), ...(this.held ? [this.held] : [])];
    for (let frame; this.timer && (frame = kept().findLast((each) => this.isWanted(each))); ) {
      const address = addressOf(frame);
      const known = this.pictures.get(address);
      const answer = await fetchPicture(address, known?.tag);
      const isAsBefore = known?.image && (answer.tag === known.tag || answer.status === 0);
      if (answer.image) answer.image.alt = `Reflectivity at ${frame.volume.site}, ${dateAndTime(answer.time ?? frame.volume.time)}`;
      this.pictures.set(address, { ...(isAsBefore ? known : answer), records: frame.volume.records, at: performance.now() });
      if (this.timer) this.draw();
    }
    const addresses = new Set(kept().map(addressOf));
    for (const address of this.pictures.keys()) if (!addresses.has(address)) this.pictures.delete(address);
    this.isLoading = false;
  }

  draw() {
    const { current, frames } = this;
    const volume = current?.volume ?? this.volumes.at(-1);
    const address = volume && addressOf({ volume, sweep: current?.sweep ?? 0 });
    const known = address ? this.pictures.get(address) : undefined;
    const isComing = !this.isInformed || (volume && hasPicture(volume));
    const excuse = volume?.outcome === "lost" ? "Nothing came of this volume." : "There is no file to draw.";
    const content = known?.image ?? element("span", {}, known?.reason ?? (isComing ? "Drawing…" : excuse));
    if (byId("loop-screen").firstChild !== content) byId("loop-screen").replaceChildren(content);
    byId("loop-link").href = address ?? "";
    byId("loop-link").style.visibility = known?.image ? "" : "hidden";
    const place = frames.findIndex((frame) => addressOf(frame) === address);
    const position = byId("loop-position");
    position.max = String(Math.max(0, frames.length - 1));
    position.valueAsNumber = Math.max(0, place);
    show(byId("loop-play"), this.held ? "Play" : "Pause");
    show(byId("loop-label"), current && timeOfDay(known?.time ?? current.volume.time), place >= 0 && ` · ${place + 1} of ${frames.length}`);
  }

  close() {
    clearInterval(this.timer);
    this.timer = 0;
  }
}
