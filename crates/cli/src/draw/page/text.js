"use strict";
/* exported element, grouped, counted, inBytes, percent, make, say, makeRow */

/** @type {(id: string) => HTMLElement} */
const element = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
/** @type {(count: number) => string} */
const grouped = (count) => count.toLocaleString("en");
/** @type {(count: number, noun: string) => string} */
const counted = (count, noun) => `${grouped(count)} ${noun}${count === 1 ? "" : "s"}`;

/**
 * A tie goes to the even digit, as in the terminal. `toFixed` alone would round it up.
 * @param {number} value
 * @param {number} digits
 * @returns {string}
 */
function rounded(value, digits) {
  const scaled = value * 10 ** digits;
  return (Math.abs(scaled) % 1 === 0.5 ? (2 * Math.round(scaled / 2)) / 10 ** digits : value).toFixed(digits);
}

/**
 * @param {number} count
 * @returns {string}
 */
function inBytes(count) {
  let [amount, text] = [count, `${count} B`];
  for (const unit of ["KiB", "MiB", "GiB", "TiB", "PiB"]) {
    if (Math.abs(amount) < 1023.95) break;
    amount /= 1024;
    text = `${rounded(amount, 1)} ${unit}`;
  }
  return text;
}

/** @type {(part: number, whole: number) => string} */
const percent = (part, whole) => `${rounded((100 * part) / Math.max(whole, 1), 0)}%`;

/**
 * A new last child of `parent`. Its text is never read as markup.
 * @param {Node} parent
 * @param {string} tag
 * @param {string} [text]
 * @returns {HTMLElement}
 */
function make(parent, tag, text = "") {
  const child = parent.appendChild(document.createElement(tag));
  child.textContent = text;
  return child;
}

/**
 * A paragraph of one of the terminal's messages, which have code between backticks.
 * @param {Node} parent
 * @param {string} message
 * @returns {HTMLElement}
 */
function say(parent, message) {
  const paragraph = make(parent, "p");
  message.split(/`([^`]*)`/).forEach((part, place) => make(paragraph, place % 2 ? "code" : "span", part));
  return paragraph;
}

/**
 * @param {Node} parent
 * @param {"th" | "td"} tag
 * @param {string[]} cells
 * @returns {HTMLElement}
 */
function makeRow(parent, tag, cells) {
  const row = make(parent, "tr");
  for (const cell of cells) make(row, tag, cell);
  return row;
}
