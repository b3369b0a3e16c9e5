// What has been chosen is held in the address, so that a link, a reload and Back all keep it.
//
//   #radar/SITE[/STAMP-NUMBER[/SWEEP]]   a radar's view, perhaps standing still at one volume or one of its later sweeps
//   #radars/LOOK                         only the tiles of that look, or those in `trouble`
//   #volumes/KIND                        the latest volumes that are `partial`, `lost`, or either: in `trouble`

/** @param {string} part */
function decoded(part) {
  try {
    return decodeURIComponent(part);
  } catch {
    return part;
  }
}

/** The parts that follow that word, or null if the address begins with another. @param {string} word */
export function addressAfter(word) {
  const [first, ...rest] = location.hash.slice(1).split("/").filter(Boolean).map(decoded);
  return first === word ? rest : null;
}

/** @param {Volume} volume */
export const keyOf = (volume) => `${volume.time.replace(/\D/g, "")}-${volume.number}`;

/** The time in a key, or null if it has none. @param {string} key */
export function timeIn(key) {
  const iso = key.replace(/^(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)(-\d+)?$/, "$1-$2-$3T$4:$5:$6Z");
  // A browser takes 30 February for a day in March.
  return iso !== key && new Date(iso).toJSON()?.startsWith(iso.slice(0, 19)) ? iso : null;
}

/** @param {string} site */
export const linkTo = (site) => `#radar/${encodeURIComponent(site)}`;
/** @param {Volume} volume */
export const linkToVolume = (volume, sweep = 0) => `${linkTo(volume.site)}/${keyOf(volume)}${sweep ? `/${sweep}` : ""}`;

/** Changes the choice, and gives Back no further step. @param {string} hash */
export function replaceAddress(hash) {
  history.replaceState(history.state, "", hash || location.pathname + location.search);
  dispatchEvent(new Event("hashchange"));
}

/** A browser does this itself only for an id, and only if the element is there when the page has loaded. */
export function scrollToAddress() {
  const [word] = location.hash.slice(1).split("/");
  document.getElementById(word === "radars" || word === "volumes" ? `${word}-section` : word)?.scrollIntoView();
}
