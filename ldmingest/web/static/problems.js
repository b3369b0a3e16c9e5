// The top of the page: the verdict, the problems with their cures, and a few figures.

import { byId, element, facts, prose, show, targetOf } from "./dom.js";
import { lookOf } from "./states.js";
import { duration, number } from "./words.js";

const MOST_AT_FIRST = 6;
let showsAll = false;

/** @param {Pick<Verdict, "tone" | "text">} verdict */
export function showVerdict({ tone, text }) {
  show(byId("health"), text);
  byId("health").className = `badge ${tone}`;
  document.title = tone === "good" ? "ldmingest" : `${text} · ldmingest`;
}

/** @param {Status} status */
export function showProblems(status) {
  const { problems, verdict, time } = status;
  showVerdict(verdict);

  const listed = showsAll ? problems : problems.slice(0, MOST_AT_FIRST);
  byId("problems").hidden = status.ready && !problems.length;
  show(
    byId("problems"),
    !status.ready && element("p", "notice bad", element("b", {}, "Not ready: "), status.problem),
    ...listed.map((problem) => describe(problem, time)),
    problems.length > MOST_AT_FIRST && element("button", {}, showsAll ? "Show fewer" : `Show all ${number(problems.length)} problems`),
  );
  byId("problems").onclick = (event) => {
    if (targetOf(event).tagName !== "BUTTON") return;
    showsAll = !showsAll;
    showProblems(status);
  };
}

/** @param {Problem} problem @param {number} now */
function describe({ what, cause, cure, since }, now) {
  return element(
    "article",
    "problem",
    element("div", "heading", element("h3", {}, what.replace(/\.$/, "")), element("span", "quiet", `for ${duration(now - since)}`)),
    facts([["Cause", element("span", "cause", cause)], ["Cure", ...prose(cure)]]),
  );
}

/** @param {string} name @param {number} value @param {string | false} tone @param {string} note */
const figure = (name, value, tone, note) =>
  element("div", {}, element("dt", {}, name), element("dd", {}, element("b", tone, number(value)), element("span", "quiet", note)));

/** @param {RunningStatus} status */
function radarFigures({ radars, volumes, lost }) {
  const current = radars.filter((radar) => radar.volume && ["ok", "ailing", "waiting"].includes(lookOf(radar))).length;
  return [
    figure("Radars current", current, "", `of ${number(radars.length)}`),
    figure("Whole volumes", volumes.complete, "", "since start"),
    figure("Repaired", volumes.repaired, "", "since start"),
    figure("Partial", volumes.partial, volumes.partial > volumes.repaired && "warn", "since start"),
    figure("Lost", lost.count, lost.count > 0 && "bad", "in 24 hours"),
  ];
}

/** @param {RunningStatus} status */
function siteFigures({ feeds, pqact, downstreams }) {
  const well = feeds.filter((feed) => feed.state !== "late" && feed.state !== "silent").length;
  const entries = pqact.flatMap((table) => table.entries);
  const failed = entries.reduce((sum, entry) => sum + entry.failed, 0);
  const current = downstreams.filter((peer) => peer.state === "current").length;
  return [
    figure("Feeds on time", well, well < feeds.length && "bad", `of ${feeds.length}`),
    figure("Products", Math.round(feeds.reduce((sum, feed) => sum + feed.products_per_minute, 0)), "", "a minute"),
    figure("Entries in use", entries.filter((entry) => entry.matches).length, "", `of ${number(entries.length)}`),
    figure("Failed products", failed, failed > 0 && "bad", "to run again"),
    figure("Downstreams", current, current < downstreams.length && "warn", `current, of ${downstreams.length}`),
  ];
}

/** @param {Status} status */
export function showFigures(status) {
  byId("figures").hidden = !status.lost;
  if (!status.lost) return;
  const idle = new Set(status.standbys.filter((standby) => !standby.active).map((standby) => standby.name));
  const sources = status.upstreams.filter((source) => source.kind !== "repair" && !idle.has(source.name));
  const up = sources.filter((source) => source.connected).length;
  const rest = status.has_radar ? radarFigures(status) : siteFigures(status);
  show(byId("figures"), figure("Sources up", up, up < sources.length && "bad", `of ${sources.length}`), ...rest);
}
