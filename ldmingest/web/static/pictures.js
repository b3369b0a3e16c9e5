// Pictures are drawn on request, so only those in sight are asked for, a few at a time.

import { element } from "./dom.js";

const AT_ONCE = 2;
// A lowest sweep comes every minute or two at best, and an unchanged picture costs the daemon only a look.
const REFRESH_SECONDS = 20;
const RETRY_SECONDS = 3;

/** @type {WeakMap<Element, Screen>} */
const screens = new WeakMap();
/** @type {Set<Screen>} */
const inSight = new Set();
let asking = 0;

const watcher = new IntersectionObserver((changes) => {
  for (const { target, isIntersecting } of changes) {
    const screen = screens.get(target);
    if (screen) inSight[isIntersecting ? "add" : "delete"](screen);
  }
  refreshPictures();
});

/**
 * Gives the image, unless it is the known one, or else the daemon's reason in words.
 * @param {string} url @param {string | null} [knownTag] @returns {Promise<PictureAnswer>}
 */
export async function fetchPicture(url, knownTag) {
  /** @param {string} method */
  const ask = (method) => fetch(url, { method, cache: "no-store", signal: AbortSignal.timeout(60_000) });
  try {
    const head = await ask("HEAD");
    const response = head.ok ? head : await ask("GET");
    if (!response.ok) return { status: response.status, reason: (await response.text()).trim() };
    const tag = response.headers.get("ETag") ?? "";
    if (tag === knownTag) return { tag };
    // With the tag in its address, the browser cannot show a picture that it has kept from before.
    const image = element("img", { src: `${url}${url.includes("?") ? "&" : "?"}v=${tag.replace(/\W/g, "")}` });
    await image.decode();
    const later = response.headers.get("X-Later-Sweeps")?.split(",").filter(Boolean).map(Number);
    return { tag, image, time: response.headers.get("X-Sweep-Time"), later };
  } catch {
    return { status: 0, reason: "ldmingest does not answer" };
  }
}

/** Shows a radar's newest sweep, and keeps it up to date while it is in sight. */
export class Screen {
  constructor(query = "") {
    this.node = element("div", "screen");
    this.query = query;
    this.site = "";
    this.volumeTime = "";
    this.askedAt = -Infinity;
    screens.set(this.node, this);
    watcher.observe(this.node);
  }

  /** @param {Radar} radar @param {boolean} canDraw */
  follow(radar, canDraw) {
    if (radar.site !== this.site || !this.wanted) {
      this.site = radar.site;
      this.askedAt = -Infinity;
      this.shown = null;
      this.display("");
    }
    const volumeTime = radar.volume?.time ?? "";
    if (volumeTime !== this.volumeTime) this.isHurried = true;
    this.volumeTime = volumeTime;
    this.wanted = canDraw && radar.volume ? `${radar.data_time} ${radar.volume.records} ${radar.volume.open}` : null;
    if (!this.wanted) this.display(element("span", {}, radar.volume ? "" : "no data"));
  }

  get isDue() {
    const waited = (performance.now() - this.askedAt) / 1000;
    return this.wanted && this.wanted !== this.shown && !this.isAsking && waited > (this.isHurried ? RETRY_SECONDS : REFRESH_SECONDS);
  }

  async refresh() {
    const { site, wanted } = this;
    this.isAsking = true;
    const { image, tag, status, reason } = await fetchPicture(`quicklook/${encodeURIComponent(site)}.png${this.query}`, this.tag);
    this.isAsking = false;
    if (site !== this.site) return;
    const isPassing = status !== undefined && (status === 0 || status >= 500);
    this.askedAt = performance.now();
    this.isHurried = status === 404;
    this.shown = isPassing ? null : wanted;
    if (image) this.display(Object.assign(image, { alt: `Reflectivity at ${site}` }), tag);
    else if (!tag && !(isPassing && this.tag)) this.display(element("span", { title: reason }, status === 404 ? "no sweep yet" : "no picture"));
  }

  /** @param {Element | ""} content @param {string | null} tag */
  display(content, tag = null) {
    this.node.replaceChildren(...(content ? [content] : []));
    this.tag = tag;
  }

  close() {
    this.display("");
    watcher.unobserve(this.node);
    inSight.delete(this);
  }
}

export function refreshPictures() {
  if (document.hidden || document.querySelector("dialog[open]")) return;
  const due = [...inSight].filter((screen) => screen.isDue).sort((a, b) => a.askedAt - b.askedAt || 0);
  for (const screen of due.slice(0, AT_ONCE - asking)) {
    asking++;
    screen.refresh().finally(() => {
      asking--;
      refreshPictures();
    });
  }
}
