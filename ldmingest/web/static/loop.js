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

export const hasPicture = (volume) => hasFile(volume) || volume.outcome === "open";

export class Loop {
  constructor(onPlay) {
    this.volumes = [];
    // By path: the answer, and how many records the volume had when it was asked for.
    this.pictures = new Map();
    // The volume at which the loop stands still, if it does.
    this.held = null;
    this.isPlaying = !matchMedia("(prefers-reduced-motion: reduce)").matches;
    this.step = 0;
    this.timer = setInterval(() => this.advance(), FRAME_MILLISECONDS);
    byId("loop-play").onclick = () => {
      if (this.isPlaying) return this.hold(this.current);
      Object.assign(this, { isPlaying: true, held: null });
      onPlay();
      this.draw();
    };
    byId("loop-position").oninput = ({ target }) => this.hold(this.frames[target.value]);
    this.draw();
  }

  get frames() {
    return this.volumes.filter((volume) => this.pictures.get(volume.path)?.image);
  }

  get current() {
    const { frames } = this;
    return this.held ?? (this.isPlaying ? frames[this.step] : null) ?? frames.at(-1);
  }

  use(volumes) {
    this.volumes = volumes.filter(hasPicture).slice(-FRAMES);
    this.held &&= volumes.find(({ time, number }) => time === this.held.time && number === this.held.number);
    this.isInformed = true;
    this.load();
  }

  hold(volume) {
    Object.assign(this, { isPlaying: false, held: volume });
    this.draw();
    this.load();
  }

  advance() {
    if (!this.isPlaying) return;
    this.step = (this.step + 1) % (this.frames.length + REST);
    this.draw();
  }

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
    const kept = () => [...this.volumes, this.held].filter(Boolean);
    for (let volume; this.timer && (volume = kept().findLast((each) => this.isWanted(each))); ) {
      const { path, records } = volume;
      const { source, status, reason } = await fetchPicture(`quicklook/${encodePath(path)}.png`);
      const image = source && element("img", { src: source, alt: `Reflectivity at ${volume.site}, ${hourAndMinute(volume.time)}` });
      await image?.decode().catch(() => {});
      this.forget(path);
      this.pictures.set(path, { image, status, reason, records, at: performance.now() });
      if (this.timer) this.draw();
    }
    const paths = new Set(this.timer ? kept().map((volume) => volume.path) : []);
    for (const path of this.pictures.keys()) if (!paths.has(path)) this.forget(path);
    this.isLoading = false;
    if (this.timer) this.draw();
  }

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
    Object.assign(byId("loop-position"), { max: Math.max(0, frames.length - 1), disabled: frames.length < 2 });
    byId("loop-position").value = Math.max(0, place);
    show(byId("loop-play"), this.isPlaying ? "Pause" : "Play");
    show(byId("loop-label"), current && timeOfDay(current.time), place >= 0 && ` · ${place + 1} of ${frames.length}`);
  }

  close() {
    clearInterval(this.timer);
    this.timer = 0;
    this.load();
  }
}
