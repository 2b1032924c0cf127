// Builds elements, and writes figures as people read them. A string only ever becomes a text node.

/** @typedef {{local: number, peers: number, wan: number}} Traffic */
/** @typedef {Record<string, string | number>} Attributes */

/** @param {Element} element @param {Attributes} attributes @param {(Node | string)[]} children */
function fill(element, attributes, children) {
  Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, String(value)));
  element.append(...children.map((child) => (typeof child === "string" ? printable(child) : child)));
  return element;
}

/** Shows the characters that would hide or reorder others. @param {string} text */
const printable = (text) => text.replace(/[\p{Cc}\p{Cf}]/gu, encodeURIComponent);

/** @param {string} name @param {Attributes} attributes @param {...(Node | string)} children */
export const html = (name, attributes, ...children) => fill(document.createElement(name), attributes, children);

/** @param {string} name @param {Attributes} attributes @param {...(Node | string)} children */
export const svg = (name, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", name), attributes, children);

/** @param {string} text */
export const empty = (text) => html("p", { class: "empty" }, text);

/** @param {string[]} headings @param {(Node | string)[][]} rows */
export function table(headings, rows) {
  const row = (cell, texts) => html("tr", {}, ...texts.map((text) => html(cell, {}, text)));
  return html("table", {}, row("th", headings), ...rows.map((texts) => row("td", texts)));
}

/** @param {number} bytes */
export function size(bytes) {
  const unit = Math.min(5, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return `${(bytes / 1024 ** unit).toFixed(unit ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB", "PiB"][unit]}`;
}

/** Rounded down, so that 100% means all. @param {number} part @param {number} whole */
export const share = (part, whole) => `${whole ? Math.floor((100 * part) / whole) : 0}%`;

/** @param {number} seconds */
export function span(seconds) {
  const [length, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([length]) => seconds >= length) ?? [1, "s"];
  return `${Math.floor(seconds / length)} ${unit}`;
}

/** @param {number} number @param {string} thing */
export const count = (number, thing) => `${number.toLocaleString("en")} ${thing}${number === 1 ? "" : "s"}`;

/** @param {Traffic} bytes */
export const saved = (bytes) => bytes.local + bytes.peers;

/** @param {Traffic} bytes */
export const total = (bytes) => saved(bytes) + bytes.wan;
