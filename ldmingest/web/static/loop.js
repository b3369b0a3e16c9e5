// The loop of the lowest sweeps of a radar's last volumes.

import { byId, element, encodePath, show } from "./dom.js";
import { fetchPicture } from "./pictures.js";
import { hasFile } from "./story.js";
import { hourAndMinute, timeOfDay } from "./words.js";

const VOLUMES = 10;
const FRAME_MILLISECONDS = 350;
// The loop rests this many frames' time on the newest.
const REST = 4;
const RETRY_MILLISECONDS = 5000;

/** @param {Volume} volume */
export const hasPicture = (volume) => hasFile(volume) || volume.outcome === "open";

/**
 * Sweep 0 stands for a volume's first lowest sweep, whose picture says which others there are.
 * @typedef {{volume: Volume, sweep: number}} Frame
 */
/** @param {Frame} frame */
const addressOf = ({ volume, sweep }) => `quicklook/${encodePath(volume.path ?? "")}.png${sweep ? `?sweep=${sweep}` : ""}`;

export class Loop {
  /** @param {() => void} onPlay */
  constructor(onPlay) {
    /** @type {Volume[]} */
    this.volumes = [];
    /**
     * By address: the answer, and how many records the volume had when it was asked for.
     * @type {Map<string, {image?: HTMLImageElement, time?: string | null, later?: number[], status?: number, reason?: string, records: number, at: number}>}
     */
    this.pictures = new Map();
    /**
     * The frame at which the loop stands still, if it does.
     * @type {Frame | null | undefined}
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

  /** @param {Volume} volume @returns {Frame[]} */
  framesOf(volume) {
    const later = this.pictures.get(addressOf({ volume, sweep: 0 }))?.later ?? [];
    return [0, ...later].map((sweep) => ({ volume, sweep }));
  }

  get frames() {
    return this.volumes.flatMap((volume) => this.framesOf(volume)).filter((frame) => this.pictures.get(addressOf(frame))?.image);
  }

  get current() {
    const { frames } = this;
    return this.held ?? (this.isPlaying ? frames[this.step] : null) ?? frames.at(-1);
  }

  /** @param {Volume[]} volumes */
  use(volumes) {
    const { held } = this;
    this.volumes = volumes.filter(hasPicture).slice(-VOLUMES);
    const volume = volumes.find(({ time, number }) => time === held?.volume.time && number === held.volume.number);
    this.held = held && volume && { volume, sweep: held.sweep };
    this.isInformed = true;
    this.load();
  }

  /** @param {Frame | undefined} frame */
  hold(frame) {
    this.isPlaying = false;
    this.held = frame;
    this.draw();
    this.load();
  }

  advance() {
    if (!this.isPlaying) return;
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

  /** One at a time, the newest first. */
  async load() {
    if (this.isLoading) return;
    this.isLoading = true;
    const kept = () =>
      [...this.volumes.flatMap((volume) => this.framesOf(volume)), ...(this.held ? [this.held] : [])].filter(({ volume }) => volume.outcome !== "lost");
    for (let frame; this.timer && (frame = kept().findLast((each) => this.isWanted(each))); ) {
      const address = addressOf(frame);
      const { site, records } = frame.volume;
      const { source, time, later, status, reason } = await fetchPicture(address);
      const alt = `Reflectivity at ${site}, ${hourAndMinute(time ?? frame.volume.time)}`;
      const image = source ? element("img", { src: source, alt }) : undefined;
      await image?.decode().catch(() => {});
      this.forget(address);
      this.pictures.set(address, { image, time, later, status, reason, records, at: performance.now() });
      if (this.timer) this.draw();
    }
    const addresses = new Set(this.timer ? kept().map(addressOf) : []);
    for (const address of this.pictures.keys()) if (!addresses.has(address)) this.forget(address);
    this.isLoading = false;
    if (this.timer) this.draw();
  }

  /** @param {string} address */
  forget(address) {
    const image = this.pictures.get(address)?.image;
    if (image) URL.revokeObjectURL(image.src);
    this.pictures.delete(address);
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
    const place = frames.findIndex((frame) => addressOf(frame) === address);
    const position = byId("loop-position");
    position.max = String(Math.max(0, frames.length - 1));
    position.disabled = frames.length < 2;
    position.valueAsNumber = Math.max(0, place);
    show(byId("loop-play"), this.isPlaying ? "Pause" : "Play");
    show(byId("loop-label"), current && timeOfDay(known?.time ?? current.volume.time), place >= 0 && ` · ${place + 1} of ${frames.length}`);
  }

  close() {
    clearInterval(this.timer);
    this.timer = 0;
    this.load();
  }
}
