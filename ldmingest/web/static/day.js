// A radar's last 24 hours: a column for each hour, with its minutes running down.

import { byId, element, show } from "./dom.js";
import { OUTCOMES, timeOf } from "./story.js";
import { date, hourAndMinute, number, toIso, toSeconds } from "./words.js";

const HOUR = 3600;
const USUAL_SECONDS = 300;
// No scan takes longer, so the rest of a wider gap stays empty.
const LONGEST_SECONDS = 660;

/** @param {Volume} volume */
export const keyOf = (volume) => `${volume.time} ${volume.number} ${volume.testbed}`;

/** @param {number[]} starts */
function usualLength(starts) {
  const lengths = starts.slice(1).map((start, place) => start - starts[place]).sort((a, b) => a - b);
  return Math.min(lengths[lengths.length >> 1] || USUAL_SECONDS, LONGEST_SECONDS);
}

/** @param {HTMLElement} node @param {number} from @param {number} to */
function placed(node, from, to) {
  node.style.top = `${(100 * from) / HOUR}%`;
  node.style.height = `${(100 * (to - from)) / HOUR}%`;
  return node;
}

/** @param {RadarDay} day @param {string | undefined} chosen @param {number} now */
export function showDay({ since, until, volumes }, chosen, now) {
  const first = Math.floor(since / HOUR);
  const hours = Array.from({ length: Math.floor(until / HOUR) - first + 1 }, (_, place) => {
    const hour = (first + place) % 24;
    return element("div", { class: "hour", "data-label": hour % 3 === 0 && String(hour).padStart(2, "0") });
  });
  const starts = volumes.map((volume) => toSeconds(volume.time));
  const usual = usualLength(starts);
  volumes.forEach((volume, place) => {
    const gap = starts[place + 1] - starts[place];
    const end = starts[place] + (gap > 0 && gap <= LONGEST_SECONDS ? gap : usual);
    const key = keyOf(volume);
    const attributes = { class: `volume ${volume.outcome}${key === chosen ? " chosen" : ""}`, "data-key": key, title: `${timeOf(volume)}: ${OUTCOMES[volume.outcome]}` };
    // A volume that runs past the hour goes on at the top of the next column.
    for (let hour = Math.floor(starts[place] / HOUR); hour * HOUR < end; hour++) {
      const [from, to] = [Math.max(0, starts[place] - hour * HOUR), Math.min(HOUR, end - hour * HOUR)];
      const piece = placed(element("i", attributes), from, to);
      piece.classList.toggle("rest", hour * HOUR > starts[place]);
      hours[hour - first]?.append(piece);
    }
  });
  hours[0].prepend(placed(element("i", "outside"), 0, since % HOUR));
  hours.at(-1)?.prepend(placed(element("i", "outside"), until % HOUR, HOUR));
  show(byId("day-strip"), element("div", "minutes", ...[":00", ":15", ":30", ":45"].map((text) => element("span", {}, text))), ...hours);

  const end = toIso(until);
  show(byId("day-title"), Math.abs(now - until) < HOUR ? "The last 24 hours" : `The 24 hours to ${date(end)}, ${hourAndMinute(end)}`);
  /** @param {string} outcome */
  const counted = (outcome) => volumes.filter((volume) => volume.outcome === outcome).length;
  const listed = Object.entries(OUTCOMES).filter(([outcome]) => counted(outcome) || !["open", "waiting"].includes(outcome));
  show(byId("day-legend"), ...listed.map(([outcome, words]) =>
    element("span", {}, element("i", outcome), element("b", {}, number(counted(outcome))), words)));
}
