// The loop of a radar's last volumes.

import { byId, element, encodePath, show } from "./dom.js";
import { fetchPicture } from "./pictures.js";
import { hasFile } from "./story.js";
import { hourAndMinute, timeOfDay } from "./words.js";

const FRAMES = 10;
const FRAME_MILLISECONDS = 350;
// The loop rests this many frames' time on the newest.
const REST = 4;
const RETRY_MILLISECONDS = 5000;

/** @param {Volume} volume */
export const hasPicture = (volume) => hasFile(volume) || volume.outcome === "open";

export class Loop {
  /** @param {() => void} onPlay */
  constructor(onPlay) {
    /** @type {Volume[]} */
    this.volumes = [];
    /**
     * By path: the answer, and how many records the volume had when it was asked for.
     * @type {Map<Volume["path"] | undefined, {image?: HTMLImageElement, status?: number, reason?: string, records: number, at: number}>}
     */
    this.pictures = new Map();
    /**
     * The volume at which the loop stands still, if it does.
     * @type {Volume | null | undefined}
     */
    this.held = null;
    this.isPlaying = !matchMedia("(prefers-reduced-motion: reduce)").matches;
    this.step = 0;
    this.timer = setInterval(() => this.advance(), FRAME_MILLISECONDS);
    byId("loop-play").onclick = () => {
      if (this.isPlaying) return this.hold(this.current);
      this.isPlaying = true;
      this.held = null;
      onPlay();
      this.draw();
    };
    byId("loop-position").oninput = () => this.hold(this.frames[byId("loop-position").valueAsNumber]);
    this.draw();
  }

  get frames() {
    return this.volumes.filter((volume) => this.pictures.get(volume.path)?.image);
  }

  get current() {
    const { frames } = this;
    return this.held ?? (this.isPlaying ? frames[this.step] : null) ?? frames.at(-1);
  }

  /** @param {Volume[]} volumes */
  use(volumes) {
    this.volumes = volumes.filter(hasPicture).slice(-FRAMES);
    this.held &&= volumes.find(({ time, number }) => time === this.held?.time && number === this.held.number);
    this.isInformed = true;
    this.load();
  }

  /** @param {Volume | undefined} volume */
  hold(volume) {
    this.isPlaying = false;
    this.held = volume;
    this.draw();
    this.load();
  }

  advance() {
    if (!this.isPlaying) return;
    this.step = (this.step + 1) % (this.frames.length + REST);
    this.draw();
  }

  /** @param {Volume} volume */
  isWanted(volume) {
    const known = this.pictures.get(volume.path);
    if (!known) return hasPicture(volume);
    const mayDiffer = known.records !== volume.records || known.status === 0 || known.status === 503;
    return mayDiffer && performance.now() - known.at > RETRY_MILLISECONDS;
  }

  /** One at a time, the newest first. */
  async load() {
    if (this.isLoading) return;
    this.isLoading = true;
    const kept = () => [...this.volumes, this.held].filter((each) => !!each).filter((each) => each.outcome !== "lost");
    for (let volume; this.timer && (volume = kept().findLast((each) => this.isWanted(each))); ) {
      const { path, records } = volume;
      const { source, status, reason } = await fetchPicture(`quicklook/${encodePath(path)}.png`);
      const alt = `Reflectivity at ${volume.site}, ${hourAndMinute(volume.time)}`;
      const image = source ? element("img", { src: source, alt }) : undefined;
      await image?.decode().catch(() => {});
      this.forget(path);
      this.pictures.set(path, { image, status, reason, records, at: performance.now() });
      if (this.timer) this.draw();
    }
    /** @type {Set<unknown>} */
    const paths = new Set(this.timer ? kept().map((volume) => volume.path) : []);
    for (const path of this.pictures.keys()) if (!paths.has(path)) this.forget(path);
    this.isLoading = false;
    if (this.timer) this.draw();
  }

  /** @param {Volume["path"] | undefined} path */
  forget(path) {
    const image = this.pictures.get(path)?.image;
    if (image) URL.revokeObjectURL(image.src);
    this.pictures.delete(path);
  }

  draw() {
    const { current, frames } = this;
    const known = this.pictures.get((current ?? this.volumes.at(-1))?.path);
    const isComing = !this.isInformed || (current ? hasPicture(current) : this.volumes.length > 0);
    const excuse = current?.outcome === "lost" ? "Nothing came of this volume." : "There is no file to draw.";
    const content = known?.image ?? element("span", {}, known?.reason ?? (isComing ? "Drawing…" : excuse));
    if (byId("loop-screen").firstChild !== content) byId("loop-screen").replaceChildren(content);
    const place = frames.findIndex((frame) => frame.path === current?.path);
    const position = byId("loop-position");
    position.max = String(Math.max(0, frames.length - 1));
    position.disabled = frames.length < 2;
    position.valueAsNumber = Math.max(0, place);
    show(byId("loop-play"), this.isPlaying ? "Pause" : "Play");
    show(byId("loop-label"), current && timeOfDay(current.time), place >= 0 && ` · ${place + 1} of ${frames.length}`);
  }

  close() {
    clearInterval(this.timer);
    this.timer = 0;
    this.load();
  }
}
