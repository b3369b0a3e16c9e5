// A small card for each other part that is in use.

import { byId, element, facts, show } from "./dom.js";
import { ago, count, duration, number, size } from "./words.js";

const DAY = 86_400;
/** @type {Record<string, string>} */
const HOLDERS = { data_dir: "data", state_dir: "state" };

/** @param {string} name @param {string} title @param {Child} figure @param {string} note @param {Fact[]} pairs @param {Child} gauge */
function card(name, title, figure, note, pairs, gauge = null) {
  const headline = element("p", "figure", figure, element("span", "quiet", note));
  return element("div", { class: "card part", "data-part": name }, element("h3", {}, title), headline, gauge, facts(pairs));
}

/** @param {string} text @param {string | false} tone */
const figure = (text, tone = "") => element("b", tone, text);

/** @param {number} share */
function gauge(share, tone = "") {
  const level = element("i", tone);
  level.style.width = `${Math.min(100, 100 * share).toFixed(1)}%`;
  return element("div", "gauge", level);
}

/** @param {Disk} disk */
function disk({ holds, path, percent_used: percent, free, days_left: days, other_bytes_per_day: others, volume_bytes_per_day: ours, tone: verdict }) {
  // Only trouble has a colour.
  const tone = verdict === "good" ? "" : verdict;
  const holders = [...new Set(holds.map((name) => HOLDERS[name] ?? name.split(":")[0]))].join(", ");
  return card("disk", `Disk: ${holders}`, figure(`${Math.round(percent)}%`, tone), `used, ${size(free)} free`, [
    ["Full in", days === null ? "not at the present rate" : element("span", tone, `${duration(days * DAY)} at this rate`)],
    ours + others > 0 && ["Grows", `${size(ours + others)} a day, of which ${ours ? size(ours) : "nothing"} is our volumes`],
    ["Path", path],
  ], gauge(percent / 100, tone));
}

/** @param {Retention} it */
const retention = (it) =>
  it.kept_bytes !== null &&
  card("retention", "Retention", figure(size(it.kept_bytes)), "kept", [
    ["Rule", it.summary],
    ["Removed", `${count(it.removed_files, "file")}, ${size(it.removed_bytes)}`],
    it.removed_unread_files > 0 && ["Unread", element("span", "bad", `${number(it.removed_unread_files)} went before an output had them`)],
  ], it.max_size && gauge(it.kept_bytes / it.max_size));

/** @param {number} value */
const minutes = (value) => (value >= 2 && value < 600 ? count(Math.floor(value), "minute") : duration(60 * value));

/** @param {Queue} it */
const queue = (it) =>
  card("queue", "Product queue", figure(minutes(it.minutes_held)), "held", [
    ["Holds", `${count(it.products, "product")}, ${size(it.bytes)} of ${size(it.max_size)}`],
    it.minutes_when_full !== null && ["When full", `about ${minutes(it.minutes_when_full)}`],
    it.duplicates > 0 && ["Duplicates", `${number(it.duplicates)} left out`],
  ], gauge(it.bytes / it.max_size));

/** @param {Spool} it */
const spool = (it) =>
  card("spool", "Assembly", figure(number(it.open_volumes)), it.open_volumes === 1 ? "volume open" : "volumes open", [
    ["Working files", size(it.bytes)],
    it.repair_windows > 0 && ["Repairable", element("a", { href: "#volumes/partial" }, count(it.repair_windows, "partial volume"))],
    it.parked_files > 0 && ["Not written", element("span", "bad", `${count(it.parked_files, "file")}, ${size(it.parked_bytes)}`)],
  ]);

/** @param {Server} it @param {RunningStatus} status */
const server = (it, { downstreams }) =>
  card("server", "LDM port", it.listening ? figure("Open") : figure("Not open", "bad"), it.address, [
    ["Feeding", count(downstreams.length, "downstream")],
    it.pushers.length > 0 && ["Pushed to by", count(new Set(it.pushers).size, "host")],
  ]);

/** @param {Bucket} it */
function bucket(it) {
  const requests = Object.values(it.requests).reduce((sum, each) => sum + each, 0);
  const lag = figure(duration(it.seconds_behind), it.radars_behind.length > 0 && "bad");
  const [headline, note] = it.role === "source" ? [lag, "behind"] : [figure("Repair"), "of holes only"];
  return card("bucket", "Chunks bucket", headline, note, [
    ["Bucket", it.name],
    it.role === "source" && ["Follows", `${count(it.radars, "radar")}, by ${it.polling ? "polling" : "notification"}`],
    ["Requests", number(requests), it.requests.error > 0 && `, ${number(it.requests.error)} failed`],
    it.slow_downs > 0 && ["Slowed down", count(it.slow_downs, "time")],
  ]);
}

/** @param {Backfill} it */
const backfill = (it) =>
  card("backfill", "Backfill", figure(number(it.gap_count)), it.gap_count === 1 ? "gap to fill" : "gaps to fill", [
    ["Archive", it.name],
    it.volumes_awaited > 0 && ["Looking for", count(it.volumes_awaited, "volume")],
    it.working_on.length > 0 && ["Fetching", it.working_on.join(", ")],
    ["Brought", size(it.bytes)],
    ["Goes back", duration(it.max_age)],
  ]);

/** @param {Scour} it @param {RunningStatus} status */
const scour = (it, { time }) =>
  card("scour", "Scour", figure(size(it.removed_bytes)), `removed, in ${count(it.removed_files, "file")}`, [
    ["Last round", ago(it.last_round, time)],
    it.failures > 0 && ["Failures", element("span", "bad", number(it.failures))],
    ["Rules", `${number(it.rules.length)} in ${it.file}`],
  ]);

/** @param {Rtstats} it @param {RunningStatus} status */
const rtstats = (it, { time }) =>
  card("rtstats", "rtstats", figure(number(it.reports)), it.reports === 1 ? "report sent" : "reports sent", [
    [it.collectors.length > 1 ? "Collectors" : "Collector", it.collectors.map((each) => each.address).join(", ")],
    ["Last reached", it.collectors.map((each) => ago(each.last_success, time)).join(", ")],
    it.failures > 0 && ["Failed", count(it.failures, "round")],
  ]);

/** @param {Status} status */
export function showParts(status) {
  if (!status.disks) return show(byId("parts"));
  show(
    byId("parts"),
    ...status.disks.map(disk),
    retention(status.retention),
    status.queue && queue(status.queue),
    status.radars.length > 0 && spool(status.spool),
    status.server && server(status.server, status),
    status.bucket && bucket(status.bucket),
    status.backfill && backfill(status.backfill),
    status.scour && scour(status.scour, status),
    status.rtstats && rtstats(status.rtstats, status),
  );
}
