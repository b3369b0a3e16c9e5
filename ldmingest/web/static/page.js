"use strict";
// Everything shown here may have come from the network, so it only ever becomes a text node.

const TONES = { ok: "quiet", waiting: "warn", missing: "bad", silent: "bad", complete: "good", repaired: "good" };
const cards = new Map();
const lengths = new Map(); // records in each radar's last volume, to scale the strip of its next
let latest = null;
let volumesAreStale = true;

const byId = (id) => document.getElementById(id);
const count = (number) => number.toLocaleString("en");
const megabytes = (size) => (size < 1e6 ? `${Math.ceil(size / 1e3)} kB` : `${(size / 1e6).toFixed(1)} MB`);

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

function span(seconds) {
  if (seconds < 90) return `${seconds.toFixed(seconds < 10 ? 1 : 0)} s`;
  if (seconds < 5400) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} days`;
}

function ranges(numbers) {
  const runs = [];
  for (const number of numbers) {
    if (runs.length && runs.at(-1)[1] === number - 1) runs.at(-1)[1] = number;
    else runs.push([number, number]);
  }
  return runs.map(([first, last]) => (first === last ? `${first}` : `${first}–${last}`));
}

function fillTable(id, rows) {
  byId(id).replaceChildren(
    ...rows.map((cells) => element("tr", "", ...cells.map(([style, content]) => element("td", style, content)))),
  );
}

function strip(site, volume) {
  const node = element("div", "strip");
  if (volume?.end) lengths.set(site, volume.end);
  const highest = volume?.highest ?? 0;
  const length = volume?.end ?? Math.max(highest + 1, lengths.get(site) ?? 55);
  const holes = new Set(volume?.holes), disordered = new Set(volume?.out_of_order);
  const runs = [];
  for (let number = 1; number <= length; number++) {
    let kind = holes.has(number) ? "hole" : disordered.has(number) ? "disordered" : "received";
    if (number > highest || number < volume.joined_at) kind = "ahead";
    if (runs.at(-1)?.[0] === kind) runs.at(-1)[1]++;
    else runs.push([kind, 1]);
  }
  for (const [kind, size] of runs) node.appendChild(element("i", kind)).style.flex = `${size} 1 0`;
  node.role = "img";
  node.title = node.ariaLabel = volume
    ? `${volume.records} records` + (holes.size ? `; without ${ranges(volume.holes).join(", ")}` : "")
    : "no volume yet";
  return node;
}

function card(radar, now) {
  const { site, state, volume } = radar;
  const remark = {
    ok: "",
    waiting: `${radar.awaited} awaited`,
    missing: radar.missing ? `${radar.missing} missing` : "records missing",
    silent: radar.last_record ? `silent ${span(now - radar.last_record)}` : "never heard",
  }[state];
  const signature = JSON.stringify([state, remark, volume]);
  if (cards.get(site)?.signature !== signature) {
    const progress = volume ? `${volume.records}${volume.end ? ` of ${volume.end}` : ""} rec.` : "";
    const node = element(
      "div",
      `radar ${state}`,
      element("p", "", element("b", "", site), element("span", TONES[state], remark)),
      strip(site, volume),
      element("p", "quiet", element("span", "", volume ? `${volume.time.slice(11, 19)}Z` : "–"), element("span", "", progress)),
    );
    cards.set(site, { signature, node });
  }
  return cards.get(site).node;
}

function showRadars() {
  const wanted = byId("filter").value.trim().toUpperCase();
  const troubled = latest.radars.filter((radar) => TONES[radar.state] === "bad").length;
  const shown = latest.radars.filter((radar) => radar.site.includes(wanted));
  byId("radar-count").textContent = latest.radars.length ? `${latest.radars.length}, ${troubled} in trouble` : "none heard yet";
  byId("radars").replaceChildren(...shown.map((radar) => card(radar, latest.time)));
}

function showHealth(text, tone) {
  byId("health").textContent = text;
  byId("health").className = `badge ${tone}`;
}

function showStatus(status) {
  latest = status;
  document.body.classList.remove("stale");
  showHealth(status.problem ?? "ready", status.ready ? "good" : "bad");
  const { complete, partial, repaired } = status.volumes;
  byId("summary").textContent =
    `${count(complete)} complete, ${count(partial)} partial, ${count(repaired)} repaired in ${span(status.uptime)}`;
  byId("simulated").hidden = !status.simulated;
  fillTable("upstreams", status.upstreams.map((source) => [
    ["", source.name],
    source.connected ? ["good", `connected (${source.detail})`] : [source.kind === "repair" ? "quiet" : "bad", source.detail],
    ["number", source.latency === null ? "–" : span(source.latency)],
    ["number wide", count(source.products)],
    ["number wide", count(source.first)],
  ]));
  byId("outputs-section").hidden = !status.outputs.length;
  fillTable("outputs", status.outputs.map((output) => [
    ["", output.name],
    output.trouble ? ["bad", output.trouble] : ["good", "ok"],
    ["number", count(output.backlog)],
    ["number wide", count(output.delivered)],
    ["number wide", count(output.dropped)],
  ]));
  showRadars();
  if (volumesAreStale) showVolumes().catch(() => (volumesAreStale = true));
}

async function showVolumes() {
  volumesAreStale = false;
  const volumes = await (await fetch("api/volumes?limit=25")).json();
  fillTable("volumes", volumes.map((volume) => {
    const link = element("a", "", megabytes(volume.size));
    link.href = `data/${volume.path.split("/").map(encodeURIComponent).join("/")}`;
    link.title = volume.path;
    const missing = [...ranges(volume.missing), ...(volume.end_missing ? ["the end"] : [])].join(", ");
    return [
      ["whole", volume.site],
      ["", volume.time.replace("T", " ").replace("Z", "")],
      [`whole ${TONES[volume.outcome] ?? (volume.joined_late ? "warn" : "bad")}`, volume.outcome],
      ["", missing + (volume.joined_late ? " (joined late)" : "")],
      ["number wide", count(volume.records)],
      ["number", volume.removed ? "removed" : link],
    ];
  }));
}

function listen() {
  const events = new EventSource("events");
  events.addEventListener("status", (message) => showStatus(JSON.parse(message.data)));
  for (const kind of ["complete", "partial", "repaired"]) events.addEventListener(kind, () => (volumesAreStale = true));
  events.onerror = () => {
    events.close();
    volumesAreStale = true;
    document.body.classList.add("stale");
    showHealth("no contact with ldmingest", "bad");
    setTimeout(listen, 2000);
  };
}

byId("filter").addEventListener("input", () => latest && showRadars());
listen();
