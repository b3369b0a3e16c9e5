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

/** @param {Status} status */
export function showFigures({ radars, volumes, lost, upstreams, standbys = [] }) {
  /** @param {string} name @param {number} value @param {string | false} tone @param {string} note */
  const figure = (name, value, tone, note) =>
    element("div", {}, element("dt", {}, name), element("dd", {}, element("b", tone, number(value)), element("span", "quiet", note)));
  const idle = new Set(standbys.filter((standby) => !standby.active).map((standby) => standby.name));
  const feeds = upstreams.filter((source) => source.kind !== "repair" && !idle.has(source.name));
  const up = feeds.filter((source) => source.connected).length;
  const current = radars.filter((radar) => radar.volume && ["ok", "waiting"].includes(lookOf(radar))).length;
  byId("figures").hidden = !lost;
  if (!lost) return;
  show(
    byId("figures"),
    figure("Sources up", up, up < feeds.length && "bad", `of ${feeds.length}`),
    figure("Radars current", current, "", `of ${number(radars.length)}`),
    figure("Whole volumes", volumes.complete, "", "since start"),
    figure("Repaired", volumes.repaired, "", "since start"),
    figure("Partial", volumes.partial, volumes.partial > volumes.repaired && "warn", "since start"),
    figure("Lost", lost.count, lost.count > 0 && "bad", "in 24 hours"),
  );
}
