// The tables of what this node is joined to. Each is there only while it has rows.

import { dayChart } from "./chart.js";
import { byId, command, element, prose, show, table, targetOf } from "./dom.js";
import { ago, count, delay, duration, number, size } from "./words.js";

const ROWS_AT_FIRST = 8;
/** @type {Set<string>} */
const unfolded = new Set();

/** @param {string} tone @param {string} text @param {...Child} notes */
const toned = (tone, text, ...notes) =>
  element("span", {}, element("span", `state ${tone}`, text), ...notes.map((note) => note && element("span", "note", note)));
/** @param {number} value */
const loss = (value) => element("span", value > 0 && "bad", number(value));
/** @param {string} name @param {string} [note] */
const named = (name, note) => element("span", {}, element("b", {}, name), note && element("code", "note", note));

/** @template Row @param {string} id @param {string} title @param {string} note @param {Column<Row>[]} columns @param {Row[]} rows */
function card(id, title, note, columns, rows) {
  if (!rows.length) return null;
  const isUnfolded = unfolded.has(id);
  return element(
    "div",
    "card",
    element("div", "heading", element("h3", {}, title), element("span", "quiet", note)),
    table(id, columns, isUnfolded ? rows : rows.slice(0, ROWS_AT_FIRST)),
    rows.length > ROWS_AT_FIRST && element("button", { id: `unfold-${id}`, "data-table": id }, isUnfolded ? "Show fewer" : `Show all ${number(rows.length)}`),
  );
}

/** @param {string | null} words */
const rerunWith = (words) => words && element("span", {}, "To run again: ", command(words));

/** @param {Status} status */
function feeds({ feeds = [], time }) {
  const tones = { ok: "good", "catching up": "idle", late: "bad", silent: "bad" };
  /** @param {Feed} feed */
  const isBad = (feed) => Number(tones[feed.state] === "bad");
  return card("feeds", "Feeds", "each product once, since the start", [
    ["Feed", "name", (feed) => named(feed.name)],
    ["State", "text", (feed) => toned(tones[feed.state], feed.state, `last product ${ago(feed.last_product, time)}`)],
    ["Last 24 hours", "history", (feed) => dayChart(feed, time)],
    ["Latency", "number", (feed) => element("span", feed.state === "late" && "bad", delay(feed.latency))],
    ["A minute", "number", (feed) => number(feed.products_per_minute)],
    ["Products", "number", (feed) => number(feed.products)],
    ["Received", "number", (feed) => size(feed.bytes)],
  ], [...feeds].sort((a, b) => isBad(b) - isBad(a)));
}

/** @param {Status} status */
function upstreams({ upstreams, standbys = [], problems, time }) {
  /** @param {Source} source */
  const state = (source) => {
    const standby = standbys.find(({ name }) => name === source.name);
    if (standby && !standby.active) return toned("idle", "standing by", standby.reason);
    const standing = standby && `The standby is active${standby.since ? `, for ${duration(time - standby.since)}` : ""}: ${standby.reason}`;
    const problem = problems.find(({ area, subject }) => (area === "upstream" && subject === source.name) || (area === "bucket" && source.name === "bucket"));
    if (!source.connected && source.kind !== "repair") return toned("bad", "not connected", source.detail, standing);
    if (source.never_delivered && !problem) return toned("warn", "has never delivered", `connected (${source.detail})`, standing);
    const tone = problem ? "bad" : standby ? "warn" : source.connected ? "good" : "idle";
    return toned(tone, source.kind === "ldm" ? `connected (${source.detail})` : source.detail, problem?.cause, standing);
  };
  return card("upstreams", "Upstreams", "", [
    ["Source", "name", (source) => named(source.host ?? source.name, source.request ?? "")],
    ["State", "text", state],
    ["Latency", "number", (source) => delay(source.worst_latency)],
    ["Products", "number", (source) => number(source.products)],
    ["Came first", "number", (source) => number(source.first)],
    ["Received", "number", (source) => size(source.bytes)],
  ], upstreams);
}

/** @param {Status} status */
function downstreams({ downstreams = [], time }) {
  const tones = { starting: "idle", current: "good", behind: "warn", stuck: "bad" };
  /** @param {Downstream} a @param {Downstream} b */
  const worst = (a, b) =>
    Number(b.state === "stuck") - Number(a.state === "stuck") || b.missed - a.missed || Number(b.state === "behind") - Number(a.state === "behind");
  return card("downstreams", "Downstreams", `${number(downstreams.length)} connected`, [
    ["Host and request", "name", (peer) => named(peer.host, peer.request)],
    ["State", "text", (peer) => toned(tones[peer.state], peer.state, `${peer.mode}, for ${duration(time - peer.since)}`)],
    ["Lag", "number", (peer) => delay(peer.lag_seconds)],
    ["Behind", "number", (peer) => number(peer.behind)],
    ["Missed", "number", (peer) => loss(peer.missed)],
    ["Sent", "number", (peer) => size(peer.bytes)],
  ], [...downstreams].sort(worst));
}

/** @param {Status} status */
function refusals({ server, time }) {
  return card("refusals", "Turned away", "", [
    ["Host and request", "name", (refusal) => named(refusal.host, refusal.request)],
    ["What would let it in", "text", (refusal) => element("span", {}, ...prose(refusal.cure))],
    ["Times", "number", (refusal) => number(refusal.count)],
    ["Last", "number", (refusal) => ago(refusal.last, time)],
  ], server?.refusals ?? []);
}

/** @param {PqactTable} table @param {number} place @param {number} time */
function pqact({ file, entries, behind, missed, removed }, place, time) {
  /** @param {PqactEntry} entry */
  const state = (entry) => {
    const error = entry.last_error && `${entry.last_error} (${ago(entry.last_error_at, time)})`;
    switch (entry.state) {
      case "failing":
        return toned("bad", "failing", error, rerunWith(entry.rerun));
      case "has_failed":
        if (entry.failed) return toned("bad", `${count(entry.failed, "product")} to run again`, error, rerunWith(entry.rerun));
        return toned("warn", entry.failures ? `failed ${count(entry.failures, "time")}` : "dropped products", error);
      case "busy":
      case "ok":
        return toned("good", entry.state, entry.served > 0 && "Assembly writes its files.");
      case "unused":
        return toned("idle", "no match yet");
    }
  };
  // Entries are busy and idle by the second, and rows must not jump about for that.
  const ranks = { failing: 4, has_failed: 2, unused: 1, busy: 0, ok: 0 };
  /** @param {PqactEntry} entry */
  const rank = (entry) => ranks[entry.state] + Number(entry.failed > 0);
  const unused = entries.filter((entry) => entry.state === "unused").length;
  const notes = [file, count(entries.length, "entry", "entries"), unused && `${number(unused)} with no match yet`, behind && `${count(behind, "product")} to do`, missed && `${number(missed)} missed`, removed && "finishing its work"];
  return card(`pqact-${place}`, "pqact", notes.filter(Boolean).join(" · "), [
    ["Entry", "name", (entry) => named(entry.entry, `${entry.feed} ${entry.pattern} ${entry.action}`)],
    ["State", "text", state],
    ["Matched", "number", (entry) => number(entry.matches)],
    ["Waiting", "number", (entry) => number(entry.backlog)],
    ["Failed", "number", (entry) => loss(entry.failed)],
    ["Dropped", "number", (entry) => loss(entry.dropped)],
  ], [...entries].sort((a, b) => rank(b) - rank(a)));
}

/** @param {Status} status */
function outputs({ outputs }) {
  /** @param {Output} output */
  const state = ({ trouble, delivered, failed, rerun }) => {
    if (trouble || failed) return toned("bad", trouble ? "failing" : `${count(failed, "event")} to run again`, trouble, rerunWith(rerun));
    return delivered ? toned("good", "ok") : toned("idle", "nothing delivered yet");
  };
  return card("outputs", "Outputs", "", [
    ["Output", "name", (output) => named(output.name)],
    ["State", "text", state],
    ["Delivered", "number", (output) => number(output.delivered)],
    ["Waiting", "number", (output) => number(output.backlog)],
    ["Failed", "number", (output) => loss(output.failures)],
    ["Given up", "number", (output) => loss(output.dropped)],
  ], outputs);
}

/** @param {Status} status */
export function showLinks(status) {
  const tables = (status.pqact ?? []).map((each, place) => pqact(each, place, status.time));
  show(byId("tables"), feeds(status), upstreams(status), ...tables, downstreams(status), refusals(status), outputs(status));
  byId("tables").onclick = (event) => {
    const id = targetOf(event).dataset.table;
    if (!id) return;
    if (!unfolded.delete(id)) unfolded.add(id);
    showLinks(status);
  };
}
