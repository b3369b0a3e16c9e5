// Numbers, times and sizes as people say them.

/** @type {[string, number][]} */
const UNITS = [["year", 31_557_600], ["day", 86_400], ["hour", 3600], ["minute", 60], ["second", 1]];
/** @type {Record<string, string>} */
const SHORT_UNITS = { hour: "h", minute: "min", second: "s" };
const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");

/** @param {number} value */
export const number = (value) => value.toLocaleString("en");
/** @param {number} value @param {string} noun */
export const count = (value, noun, plural = `${noun}s`) => `${number(value)} ${value === 1 ? noun : plural}`;

/**
 * One unit, rounded down.
 * @param {number} seconds
 */
export function duration(seconds, { short = false } = {}) {
  const [unit, length] = UNITS.find(([, length]) => seconds >= 2 * length) ?? UNITS[UNITS.length - 1];
  const value = Math.max(0, Math.floor(seconds / length));
  return short && SHORT_UNITS[unit] ? `${value} ${SHORT_UNITS[unit]}` : count(value, unit);
}

/** @param {number | null} seconds */
export const delay = (seconds) => (seconds === null ? "–" : seconds < 10 ? `${seconds.toFixed(1)} s` : duration(seconds, { short: true }));
/** @param {number | null} then @param {number} now */
export const ago = (then, now) => (then ? `${duration(now - then)} ago` : "never");

/** @param {number} bytes */
export function size(bytes) {
  if (bytes < 1000) return count(Math.round(bytes), "byte");
  const power = Math.min(5, Math.floor(Math.log10(bytes / 0.9995) / 3));
  return `${Number((bytes / 1000 ** power).toPrecision(3))} ${"kMGTP"[power - 1]}B`;
}

/** @param {string} iso */
export const toSeconds = (iso) => Date.parse(iso) / 1000;
/** @param {number} seconds */
export const toIso = (seconds) => new Date(1000 * seconds).toISOString();
/** @param {string} iso */
export const hourAndMinute = (iso) => iso.slice(11, 16);
/** @param {string} iso */
export const timeOfDay = (iso) => iso.slice(11, 19);
/** @param {string} iso */
export const date = (iso) => `${Number(iso.slice(8, 10))} ${MONTHS[Number(iso.slice(5, 7)) - 1]} ${iso.slice(0, 4)}`;
/** @param {string} iso */
export const dateAndTime = (iso) => `${date(iso)}, ${timeOfDay(iso)}`;

/** Ascending numbers, in short: `#2–4, #9`. @param {number[]} numbers */
export function ranges(numbers) {
  /** @type {[first: number, last: number][]} */
  const runs = [];
  for (const each of numbers) {
    const run = runs.at(-1);
    if (run?.[1] === each - 1) run[1] = each;
    else runs.push([each, each]);
  }
  return runs.map(([first, last]) => (first === last ? `#${first}` : `#${first}–${last}`)).join(", ");
}

/**
 * In words that cannot be read as a count: `record #7`, `records #2–4, #9 and the end`.
 * @param {number[]} numbers
 */
export function lacking(numbers, endMissing = false) {
  if (!numbers.length) return endMissing ? "the end" : "nothing";
  return `${numbers.length === 1 ? "record" : "records"} ${ranges(numbers)}${endMissing ? " and the end" : ""}`;
}
