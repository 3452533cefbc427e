/* global inBytes, make, percent */
/* exported showResident, showResidentMap */

/** @typedef {[name: string, meaning: string, bytes: number]} Part */

/** For live, rounding, cached, idle, pinned and records. They suit a light page and a dark one. */
const PART_COLORS = ["#2f6fc0", "#8fb6e8", "#3fa796", "#e3c270", "#d6493c", "#8d949e"];

/**
 * A bar of the parts of resident memory, and what each one means.
 * @param {HTMLElement} section
 * @param {Part[]} parts
 */
function showResident(section, parts) {
  const total = parts.reduce((sum, [, , bytes]) => sum + bytes, 0);
  section.hidden = total === 0;
  make(section, "h2", `Why the heap has ${inBytes(total)} resident`);
  const [bar, legend] = [make(section, "div"), make(section, "div")];
  bar.style.cssText = "display: flex; height: 18px";
  legend.style.cssText = "display: grid; grid-template-columns: repeat(auto-fill, minmax(min(400px, 100%), 1fr)); margin: 6px 0";
  parts.forEach(([name, meaning, bytes], place) => {
    make(bar, "div").style.cssText = `flex: ${bytes}; background: ${PART_COLORS[place]}`;
    const entry = make(legend, "div");
    make(entry, "span").style.cssText = `display: inline-block; width: 12px; height: 12px; background: ${PART_COLORS[place]}`;
    make(entry, "b", ` ${name} ${inBytes(bytes)} (${percent(bytes, total)}) `);
    make(entry, "small", meaning);
  });
}

/**
 * The resident pages, row by row.
 * @param {HTMLElement} section
 * @param {Part[]} parts
 * @param {number[][]} cells Each is its offset, and the bytes of each part.
 */
function showResidentMap(section, parts, cells) {
  const grid = make(section, "div");
  grid.id = "cells";
  grid.style.cssText = "display: grid; grid-template-columns: repeat(auto-fill, minmax(10px, 1fr)); gap: 1px";
  for (const [offset, ...bytes] of cells) {
    const total = bytes.reduce((sum, part) => sum + part, 0);
    let filled = 0;
    const stops = bytes.map((part, place) => {
      // A few live bytes are the cause of all that is pinned around them, so they stay visible.
      const height = Math.max(place === 0 && part > 0 ? 15 : 0, (100 * part) / total);
      return `${PART_COLORS[place]} ${filled}% ${(filled += height)}%`;
    });
    const cell = make(grid, "div");
    cell.style.cssText = `height: 12px; background: linear-gradient(to top, ${stops.join()})`;
    const lines = bytes.flatMap((part, place) => (part > 0 ? [`${parts[place][0]} ${inBytes(part)}`] : []));
    cell.title = [`From offset ${offset}`, ...lines].join("\n");
  }
}
