// Everything shown may have come from the network, so it only ever becomes a text node or an attribute's value.

/** @template {string} Id @param {Id} id */
export const byId = (id) => /** @type {ElementWithId<Id>} */ (document.getElementById(id));

/** @param {Event} event */
export const targetOf = (event) => /** @type {HTMLElement} */ (event.target);

/** @type {<Made extends Element>(node: Made, attributes: Attributes, children: Child[]) => Made} */
function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(typeof attributes === "string" ? { class: attributes } : attributes)) {
    if (value || value === 0) node.setAttribute(name, String(value));
  }
  for (const child of children) if (child) node.append(child);
  return node;
}

/**
 * `attributes` may be just the class. Children that are false, null, 0 or empty are left out.
 * @type {<Tag extends keyof HTMLElementTagNameMap>(tag: Tag, attributes?: Attributes, ...children: Child[]) => HTMLElementTagNameMap[Tag]}
 */
export const element = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

/** @type {(tag: keyof SVGElementTagNameMap, attributes?: Attributes, ...children: Child[]) => SVGElement} */
export const shape = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Call it before a change, and what it returns afterwards. The focus then goes back to its node, or to one like it. */
function noteFocus() {
  const had = document.activeElement;
  return () => {
    if (!had || had === document.activeElement) return;
    const href = had.getAttribute("href");
    const like = had.id ? document.getElementById(had.id) : href && document.querySelector(`a[href="${CSS.escape(href)}"]`);
    /** @type {HTMLElement | null} */ (had.isConnected ? had : like || null)?.focus({ preventScroll: true });
  };
}

/**
 * Gives `parent` these children, but keeps the nodes that it has where it can, so that a selection or a click survives.
 * @param {Element} parent @param {...Child} children
 */
export function show(parent, ...children) {
  const restoreFocus = noteFocus();
  merge(parent, [...element("div", {}, ...children).childNodes]);
  restoreFocus();
}

/** @param {Element} parent @param {ChildNode[]} wanted */
function merge(parent, wanted) {
  wanted.forEach((node, place) => {
    const old = parent.childNodes[place];
    if (!old) parent.append(node);
    else if (old.isEqualNode(node)) return;
    else if (old instanceof Element && old.cloneNode().isEqualNode(node.cloneNode())) merge(old, [...node.childNodes]);
    else old.replaceWith(node);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild?.remove();
}

/**
 * Puts these very nodes in this order, and moves as few as it can.
 * @param {Element} parent @param {Element[]} nodes
 */
export function arrange(parent, nodes) {
  const restoreFocus = noteFocus();
  const wanted = new Set(nodes);
  for (const node of [...parent.children]) if (!wanted.has(node)) node.remove();
  nodes.forEach((node, place) => parent.children[place] === node || parent.insertBefore(node, parent.children[place] ?? null));
  restoreFocus();
}

/** @param {string} text */
export const command = (text) => element("span", "command", element("code", {}, text), element("button", { class: "copy", "aria-label": "Copy the command" }, "Copy"));

document.addEventListener("click", async (event) => {
  const button = targetOf(event).closest(".copy");
  const code = button?.previousElementSibling;
  if (!code) return;
  getSelection()?.selectAllChildren(code);
  // A page that is not served by HTTPS or from this machine has only the older way.
  const isCopied = await navigator.clipboard?.writeText(code.textContent ?? "").then(() => true, () => false);
  button.textContent = isCopied || document.execCommand("copy") ? "Copied" : "Selected";
});

/**
 * What stands between backticks is a command if it has several words, and else a setting.
 * @param {string} text
 */
export const prose = (text) =>
  text.split("`").map((part, place) => (place % 2 === 0 ? part : /^\S+ (?!= )/.test(part) ? command(part) : element("code", {}, part)));

/**
 * Pairs of a name and a value. A pair that is false is left out.
 * @param {Fact[]} pairs
 */
export const facts = (pairs) =>
  element("dl", "facts", ...pairs.filter((pair) => !!pair).flatMap(([name, ...value]) => [element("dt", {}, name), element("dd", {}, ...value)]));

/**
 * Each column is a title, a class, and a function that gives a row's cell. On a phone a row becomes a small card.
 * @template Row @param {string} id @param {Column<Row>[]} columns @param {Row[]} rows
 */
export function table(id, columns, rows) {
  const head = element("tr", {}, ...columns.map(([title, style]) => element("th", style, title)));
  /** @param {Row} row */
  const cells = (row) => columns.map(([title, style, cell]) => element("td", { class: style, "data-title": title }, cell(row)));
  return element("table", {}, element("thead", {}, head), element("tbody", { id }, ...rows.map((row) => element("tr", {}, ...cells(row)))));
}

/** @param {string} path */
export const encodePath = (path) => path.split("/").map(encodeURIComponent).join("/");

/** @type {<Url extends keyof Routes>(url: Url) => Promise<Routes[Url]>} */
export async function fetchJson(url) {
  const response = await fetch(url, { cache: "no-store", signal: AbortSignal.timeout(8000) });
  // A refusal of what was asked comes as JSON too.
  if (!response.ok && response.status !== 400) throw new Error(`${url} answered ${response.status}`);
  return response.json();
}

/** @param {number} seconds */
export const sleep = (seconds) => new Promise((resolve) => setTimeout(resolve, 1000 * seconds));
