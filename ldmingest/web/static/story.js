// What became of one volume, in words.

import { command, element, encodePath, facts } from "./dom.js";
import { count, date, dateAndTime, duration, hourAndMinute, lacking, ranges, size, timeOfDay, toSeconds } from "./words.js";

const PROMPT_SECONDS = 3600;

export const OUTCOMES = { complete: "whole", repaired: "repaired", partial: "partial", lost: "lost", open: "arriving", waiting: "not yet written" };

/** @param {Volume} volume */
export const hasFile = (volume) => volume.outcome !== "lost" && Boolean(volume.finished) && !volume.removed && !volume.absent;
/** @param {Volume} volume */
export const outcomeOf = (volume) => element("span", "outcome", element("i", volume.outcome), OUTCOMES[volume.outcome]);

/** @param {Volume} volume */
export function fileOf(volume, text = size(volume.size)) {
  if (volume.outcome === "lost") return "–";
  if (hasFile(volume)) return element("a", { href: `data/${encodePath(volume.path)}`, title: volume.path, download: volume.path.split("/").at(-1) }, text);
  return volume.removed ? "removed by retention" : volume.absent ? "moved or deleted" : "–";
}

/** @param {Volume} volume */
export function lacksOf(volume) {
  if (volume.outcome === "lost") return "everything";
  if (volume.imported && volume.end_missing && !volume.sweeps_missing?.length) return "what the archive's copy lacks";
  const endMissing = volume.end_missing && volume.outcome !== "open";
  const sweeps = volume.finished ? (volume.sweeps_missing ?? []) : [];
  const where = sweeps.length ? ` (${sweeps.length === 1 ? "sweep" : "sweeps"} ${ranges(sweeps)})` : "";
  return volume.missing.length || endMissing ? lacking(volume.missing, endMissing) + where : "";
}

/** @param {Volume} volume */
function whatHappened(volume) {
  const lacks = lacksOf(volume);
  switch (volume.outcome) {
    case "lost":
      return `No source brought any of this volume. It lay between those of ${timeOfDay(volume.after)} and ${timeOfDay(volume.before)}, so its time is an estimate.`;
    case "open":
      return `Its records are still arriving.${lacks && ` So far it lacks ${lacks}.`}`;
    case "waiting":
      return "It waits in the state directory, because its folder cannot be written.";
    case "partial":
      return `It was written without ${lacks || "all of its records"}.${volume.joined_late ? " The scan had begun before this node first subscribed." : ""}`;
    case "repaired":
      return volume.imported ? "It was partial, until the archive's copy took its place." : "It was written with holes, and made whole when the missing records came.";
    default:
      return volume.imported ? "It was fetched whole from the archive." : "Every record arrived.";
  }
}

/** @param {ReceivedVolume} volume */
function sourcesOf({ sources, imported }) {
  const named = Object.entries(sources).sort((a, b) => b[1] - a[1]);
  if (!named.length) return [imported ? "the archive" : "not on record"];
  return named.map(([name, records]) => element("div", {}, name, element("span", "quiet", ` · ${count(records, "record")}`)));
}

/** @param {Volume} volume */
export function story(volume) {
  const told = element("p", {}, whatHappened(volume));
  /** @type {Fact} */
  const cure = volume.cure && ["Cure", "Fetch it, if the archive has it whole: ", command(volume.cure)];
  if (volume.outcome === "lost") return [told, facts([["Volume", `#${volume.number}`], ["Noticed", dateAndTime(volume.noticed)], cure])];
  const wait = volume.finished ? toSeconds(volume.finished) - toSeconds(volume.time) : 0;
  return [told, facts([
    ["Delivered by", ...sourcesOf(volume)],
    ["Volume", `#${volume.number} · ${count(volume.records, "record")} · ${size(volume.size)}`, volume.scan_pattern && ` · VCP ${volume.scan_pattern}`],
    volume.finished && ["Written", wait >= 0 && wait < PROMPT_SECONDS ? `${duration(wait)} after the scan began` : dateAndTime(volume.finished)],
    volume.finished && ["File", fileOf(volume, volume.path)],
    cure,
  ])];
}

/** @param {Volume} volume */
export const timeOf = (volume) =>
  volume.outcome === "lost" ? `${date(volume.time)}, about ${hourAndMinute(volume.time)}` : dateAndTime(volume.time);
