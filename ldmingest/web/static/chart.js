// A feed's last 24 hours, with a bar for each half hour.

import { shape } from "./dom.js";
import { count, delay, hourAndMinute, size, toIso } from "./words.js";

const SLOT_SECONDS = 1800;
const HEIGHT = 12;

/** @param {Feed} feed @param {number} now */
export function dayChart({ name, day, late_after: lateAfter }, now) {
  const most = Math.max(1, ...day.map(([products]) => products));
  const bars = day.map(([products, bytes, latency], place) => {
    const began = (Math.floor(now / SLOT_SECONDS) - (day.length - 1 - place)) * SLOT_SECONDS;
    const isLate = latency !== null && latency > lateAfter;
    const height = products ? Math.max(1, (HEIGHT * products) / most) : 0.4;
    const words = `From ${hourAndMinute(toIso(began))}: ${count(products, "product")}, ${size(bytes)}${latency === null ? "" : `, latency up to ${delay(latency)}`}`;
    const box = { x: place + 0.1, y: (HEIGHT - height).toFixed(1), width: 0.8, height: height.toFixed(1) };
    return shape("rect", { ...box, class: isLate ? "bad" : !products && "empty" }, shape("title", {}, words));
  });
  const label = `${name}: ${count(day.reduce((sum, [products]) => sum + products, 0), "product")} in the last 24 hours`;
  return shape("svg", { class: "chart", viewBox: `0 0 ${day.length} ${HEIGHT}`, preserveAspectRatio: "none", role: "img", "aria-label": label }, ...bars);
}
