// The map's frames: the contiguous states, and an inset for each other place that has a radar.

export const WIDTH = 1000;
export const HEIGHT = 712;

// `box` is left, top, width and height. `centre` and `parallels` set an Albers projection, `scale` is the Earth's
// radius in the map's units, and `covers` is west, south, east and north.
export const FRAMES = [
  { name: "", box: [0, 0, 1000, 580], centre: [-96.1, 38.6], parallels: [29.5, 45.5], scale: 1240, covers: [-128, 23, -64, 51] },
  { name: "Alaska", box: [4, 536, 214, 150], centre: [-152, 63], parallels: [55, 65], scale: 450, covers: [-172, 52, -129, 72] },
  { name: "Hawaii", box: [224, 586, 150, 100], centre: [-157.5, 20.6], parallels: [19, 22], scale: 1400, covers: [-161, 18, -154, 23] },
  { name: "Guam", box: [380, 586, 100, 100], centre: [144.79, 13.47], parallels: [13, 14], scale: 7500, covers: [144.4, 13.1, 145.1, 13.8] },
  { name: "Korea, Okinawa", box: [486, 586, 190, 100], centre: [128.5, 32.3], parallels: [28, 36], scale: 410, covers: [120, 25, 135, 39] },
  { name: "Azores", box: [682, 586, 140, 100], centre: [-28, 38.4], parallels: [37, 40], scale: 1450, covers: [-31.5, 36.5, -24.5, 40] },
  { name: "Puerto Rico", box: [828, 586, 168, 100], centre: [-66.3, 18.28], parallels: [17, 19], scale: 4100, covers: [-67.5, 17.6, -65, 18.8] },
];

/** @param {number} degrees */
const radians = (degrees) => (degrees * Math.PI) / 180;

/** @param {typeof FRAMES[number]} frame @param {number} longitude @param {number} latitude */
export function project({ box, centre, parallels, scale }, longitude, latitude) {
  const [first, second] = parallels.map((parallel) => Math.sin(radians(parallel)));
  const cone = (first + second) / 2;
  /** @param {number} degrees */
  const radius = (degrees) => Math.sqrt(1 + first * second - 2 * cone * Math.sin(radians(degrees))) / cone;
  const angle = cone * radians(longitude - centre[0]);
  return [
    box[0] + box[2] / 2 + scale * radius(latitude) * Math.sin(angle),
    box[1] + box[3] / 2 - scale * (radius(centre[1]) - radius(latitude) * Math.cos(angle)),
  ];
}

/**
 * Where a place lies on the map, or null if no frame covers it.
 * @param {number} longitude @param {number} latitude
 */
export function locate(longitude, latitude) {
  const frame = FRAMES.find(
    ({ covers: [west, south, east, north] }) => west <= longitude && longitude <= east && south <= latitude && latitude <= north,
  );
  return frame ? project(frame, longitude, latitude) : null;
}
