// A radar's last 24 hours: a column for each hour, with its minutes running down.

import { linkToVolume } from "./address.js";
import { byId, element, show } from "./dom.js";
import { OUTCOMES, timeOf } from "./story.js";
import { date, hourAndMinute, number, toIso, toSeconds } from "./words.js";

const HOUR = 3600;
const USUAL_SECONDS = 300;
// No scan takes longer, so the rest of a wider gap stays empty.
const LONGEST_SECONDS = 660;
// A line between volumes would hide one that is shorter.
const LINED_SECONDS = 90;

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

/** @param {RadarDay} day @param {Volume | undefined} chosen */
export function showDay({ since, until, now, volumes }, chosen) {
  const first = Math.floor(since / HOUR);
  const hours = Array.from({ length: Math.floor(until / HOUR) - first + 1 }, (_, place) => {
    const hour = (first + place) % 24;
    return element("div", { class: "hour", "data-label": hour % 3 === 0 && String(hour).padStart(2, "0") });
  });
  const starts = volumes.map((volume) => toSeconds(volume.time));
  const usual = usualLength(starts);
  volumes.forEach((volume, place) => {
    const gap = starts[place + 1] - starts[place];
    const fullEnd = starts[place] + (gap > 0 && gap <= LONGEST_SECONDS ? gap : usual);
    const end = starts[place] < now ? Math.min(fullEnd, now) : fullEnd;
    const link = { class: "volume", href: linkToVolume(volume), tabindex: -1, title: `${timeOf(volume)}: ${OUTCOMES[volume.outcome]}` };
    // A volume that runs past the hour goes on at the top of the next column.
    for (let hour = Math.floor(starts[place] / HOUR); hour * HOUR < end; hour++) {
      const [from, to] = [Math.max(0, starts[place] - hour * HOUR), Math.min(HOUR, end - hour * HOUR)];
      const piece = placed(element("a", link, element("i", volume.outcome)), from, to);
      piece.classList.toggle("lined", hour * HOUR <= starts[place] && to - from > LINED_SECONDS);
      piece.classList.toggle("chosen", volume === chosen);
      hours[hour - first]?.append(piece);
    }
  });
  hours[0].prepend(placed(element("i", "outside"), 0, since % HOUR));
  hours.at(-1)?.prepend(placed(element("i", "outside"), until % HOUR, HOUR));
  show(byId("day-strip"), element("div", "minutes", ...[":00", ":15", ":30", ":45"].map((text) => element("span", {}, text))), ...hours);

  const end = toIso(until);
  show(byId("day-title"), now === until ? "The last 24 hours" : `The 24 hours to ${date(end)}, ${hourAndMinute(end)}`);
  /** @param {string} outcome */
  const having = (outcome) => volumes.filter((volume) => volume.outcome === outcome);
  const listed = Object.entries(OUTCOMES).filter(([outcome]) => having(outcome).length || !["open", "waiting"].includes(outcome));
  show(byId("day-legend"), ...listed.map(([outcome, words]) => {
    // Each click goes one further back among them.
    const next = having(outcome).findLast(({ time }) => chosen && time < chosen.time) ?? having(outcome).at(-1);
    const parts = [element("i", outcome), element("b", {}, number(having(outcome).length)), words];
    return next ? element("a", { id: `day-${outcome}`, href: linkToVolume(next) }, ...parts) : element("span", {}, ...parts);
  }));
}
