// How a radar's state is shown. Each has a shape of its own, so that colour is never the only sign.

import { shape } from "./dom.js";
import { duration } from "./words.js";

/** @type {Record<Look, {name: string, path: string}>} */
export const LOOKS = {
  ok: { name: "ok", path: "M-5.5 0a5.5 5.5 0 1 0 11 0a5.5 5.5 0 1 0-11 0" },
  ailing: { name: "radar reports a fault", path: "M-2.2-6.5h4.4v4.3h4.3v4.4h-4.3v4.3h-4.4v-4.3h-4.3v-4.4h4.3z" },
  old: { name: "old data", path: "M-5-5h10v10h-10z" },
  waiting: { name: "waiting", path: "M0-7.5 7.5 0 0 7.5-7.5 0z" },
  missing: { name: "missing data", path: "M0-9 9 7h-18z" },
  silent: { name: "silent", path: "M-8-4.5-4.5-8 0-3.5 4.5-8 8-4.5 3.5 0 8 4.5 4.5 8 0 3.5-4.5 8-8 4.5-3.5 0z" },
};

/** @param {Radar} radar */
export const hasOldData = (radar) => radar.data_state === "old" || radar.data_state === "ahead";

/** A hole in an earlier volume does not make its data any older. @param {Radar} radar */
export const isCurrent = (radar) => radar.data_state === "current" && radar.state !== "silent";

/**
 * A radar whose records arrive well is still not current if they were scanned long ago, nor well if it says otherwise.
 * @param {Radar} radar @returns {Look}
 */
export function lookOf(radar) {
  if (!radar.troubled && hasOldData(radar)) return "old";
  return radar.state === "ok" && radar.health?.concern ? "ailing" : radar.state;
}

/** It may have others than the one that its mark shows. @param {Radar} radar @param {string} look */
export const hasLook = (radar, look) =>
  look === lookOf(radar) || (look === "old" && hasOldData(radar)) || (look === "ailing" && Boolean(radar.health?.concern));

/** @param {Radar} radar @param {number} now */
export function dataAge(radar, now) {
  if (radar.data_time === null) return "no data";
  const age = now - radar.data_time;
  return radar.data_state === "ahead" ? `${duration(-age, { short: true })} ahead` : `${duration(age, { short: true })} old`;
}

/** @param {Radar} radar */
export const placeOf = (radar) => radar.place ?? "Place not known";
/** @param {Radar} radar */
export const patternOf = (radar) => (radar.scan_pattern ? `VCP ${radar.scan_pattern}` : "");

/** @param {Look} look */
export const mark = (look) =>
  shape("svg", { class: "mark", viewBox: "-10 -10 20 20", role: "img", "aria-label": LOOKS[look].name }, shape("path", { class: `is-${look}`, d: LOOKS[look].path }));
