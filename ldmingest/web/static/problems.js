// The top of the page: the verdict, the problems with their cures, and a few figures.

import { byId, element, facts, prose, show, targetOf } from "./dom.js";
import { isCurrent } from "./states.js";
import { duration, number } from "./words.js";

const MOST_AT_FIRST = 6;
let showsAll = false;
/** What is being looked at, and what is amiss. */
const titleParts = ["", "", "ldmingest"];
const showTitle = () => (document.title = titleParts.filter(Boolean).join(" · "));

/** @param {Pick<Verdict, "tone" | "text">} verdict */
export function showVerdict({ tone, text }) {
  show(byId("health"), text);
  byId("health").className = `badge ${tone}`;
  titleParts[1] = tone === "good" ? "" : text;
  showTitle();
}

/** @param {string} subject */
export function showSubject(subject) {
  titleParts[0] = subject;
  showTitle();
}

/** @param {Status} status */
export function showProblems(status) {
  const { problems, verdict, time } = status;
  showVerdict(verdict);
  const hasOnlyRadarTrouble = !problems.length && status.radars.some((radar) => radar.troubled);
  byId("health").setAttribute("href", hasOnlyRadarTrouble ? "#radars/trouble" : "#");

  const listed = showsAll ? problems : problems.slice(0, MOST_AT_FIRST);
  byId("problems").hidden = status.ready && !problems.length;
  show(
    byId("problems"),
    !status.ready && element("p", "notice bad", element("b", {}, "Not ready: "), status.problem),
    ...listed.map((problem) => describe(problem, time)),
    problems.length > MOST_AT_FIRST && element("button", { id: "unfold-problems" }, showsAll ? "Show fewer" : `Show all ${number(problems.length)} problems`),
  );
  byId("problems").onclick = (event) => {
    if (targetOf(event).id !== "unfold-problems") return;
    showsAll = !showsAll;
    showProblems(status);
  };
}

/** @param {Problem} problem @param {number} now */
function describe({ area, subject, what, cause, cure, since }, now) {
  const isOfVolumes = area === "radar" && subject === "lost volumes";
  return element(
    "article",
    "problem",
    element("div", "heading", element("h3", {}, what.replace(/\.$/, "")), element("span", "quiet", `for ${duration(now - since)}`)),
    facts([["Cause", element("span", "cause", cause), isOfVolumes && " ", isOfVolumes && element("a", { href: "#volumes/trouble" }, "Show the volumes\u00a0›")], ["Cure", ...prose(cure)]]),
  );
}

/** @param {string} name @param {number} value @param {string | false} tone @param {string} note @param {string | false} href */
function figure(name, value, tone, note, href = false) {
  const count = element("b", tone, number(value));
  return element("div", {}, element("dt", {}, name), element("dd", {}, href ? element("a", { href, class: "plain" }, count) : count, element("span", "quiet", note)));
}

/** @param {RunningStatus} status */
function radarFigures({ radars, volumes, lost }) {
  const current = radars.filter(isCurrent).length;
  return [
    figure("Radars current", current, "", `of ${number(radars.length)}`, current < radars.length && "#radars/behind"),
    figure("Whole volumes", volumes.complete, "", "since start"),
    figure("Repaired", volumes.repaired, "", "since start"),
    figure("Partial", volumes.partial, volumes.partial > volumes.repaired && "warn", "since start", "#volumes/partial"),
    figure("Lost", lost.count, lost.count > 0 && "bad", "in 24 hours", lost.count > 0 && "#volumes/lost"),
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
    figure("Failed products", failed, failed > 0 && "bad", "to run again", failed > 0 && "#node-section"),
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
