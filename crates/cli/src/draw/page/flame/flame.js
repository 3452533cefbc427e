/* global buildTree, markFound, inBytes, make, showResident */

/** @type {(id: string) => HTMLElement} */
const element = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
/**
 * @type {{name: string, summary: string, hints: string[], resident: Part[], texts: string[],
 *   frames: [number, number, boolean][], stacks: Stack[], sites: [number[], number, number][]}}
 */
const data = JSON.parse(element("data").textContent ?? "");
const allFrames = data.frames.map(([name, place, isYours]) => ({ name: data.texts[name], place: data.texts[place], isYours }));
const measure = /** @type {HTMLSelectElement} */ (element("measure"));
const onlyYours = /** @type {HTMLInputElement} */ (element("only-yours"));
const search = /** @type {HTMLInputElement} */ (element("search"));
const reset = /** @type {HTMLButtonElement} */ (element("reset"));

const ROW_PIXELS = 20;
/** A box that is a smaller part of the width shows only after a zoom. */
const LEAST_WIDTH = 1 / 600;
const MAX_SITES = 200;
/** The one measure that is no number of bytes. */
const BLOCKS = 1;
const HELP = "Click a frame to zoom in.";

let root = buildTree([], [], 0, false);
let zoomed = root;

/** @type {(amount: number, kind: number) => string} */
const inUnit = (amount, kind) => (kind === BLOCKS ? amount.toLocaleString("en") : inBytes(amount));
/** @type {(amount: number) => string} */
const shareOf = (amount) => `${((100 * amount) / (root.amount || 1)).toFixed(1)}%`;
/** @type {(text: string) => boolean} */
const matches = (text) => search.value !== "" && text.toLowerCase().includes(search.value.toLowerCase());

/**
 * @param {Box} box
 * @returns {string}
 */
function describe(box) {
  const places = [...box.places].filter(([place]) => place).sort(([, one], [, other]) => other - one);
  const where = places.length > 1 ? `${places[0][0]} and ${places.length - 1} more` : places.map(([place]) => place).join();
  return `${inUnit(box.amount, measure.selectedIndex)} (${shareOf(box.amount)}) ${box.name} ${where}`.trim();
}

/** @param {Box} box */
function zoomTo(box) {
  zoomed = box;
  drawGraph();
  /** @type {HTMLElement | null} */ (document.querySelector("#graph [aria-current]"))?.focus({ preventScroll: true });
}

function drawGraph() {
  /** @type {[box: Box, row: number, left: number, width: number][]} */
  const placed = [];
  /** @type {Box[]} */
  const callers = [];
  for (let box = zoomed.parent; box; box = box.parent) callers.push(box);
  callers.reverse().forEach((box, row) => placed.push([box, row, 0, 1]));
  placed.push([zoomed, callers.length, 0, 1]);
  const boxes = document.createDocumentFragment();
  for (const [box, row, left, width] of placed) {
    const button = make(boxes, "button", width > 0.015 ? box.name : "");
    button.className = `${box.isFound ? "found" : box.isYours ? "yours" : "library"}${row < callers.length ? " above" : ""}`;
    button.style.cssText = `top: ${row * ROW_PIXELS}px; left: ${100 * left}%; width: ${100 * width}%`;
    button.title = describe(box);
    button.ariaCurrent = box === zoomed ? "true" : null;
    button.onclick = () => zoomTo(box);
    button.onmouseenter = button.onfocus = () => (element("detail").textContent = button.title);
    let next = left;
    const callees = row < callers.length ? [] : [...box.children.values()].sort((one, other) => other.amount - one.amount);
    for (const callee of callees.filter(({ amount }) => amount >= LEAST_WIDTH * zoomed.amount)) {
      placed.push([callee, row + 1, next, callee.amount / zoomed.amount]);
      next += callee.amount / zoomed.amount;
    }
  }
  element("graph").replaceChildren(boxes);
  element("graph").style.height = `${(placed[placed.length - 1][1] + 1) * ROW_PIXELS}px`;
  element("detail").textContent = root.amount > 0 ? HELP : "The profile has none of these.";
  reset.disabled = zoomed === root;
}

function drawTable() {
  const kind = measure.selectedIndex;
  const sites = data.sites.filter(([figures]) => figures[kind] > 0).sort(([one], [other]) => other[kind] - one[kind]);
  const found = sites.filter(([, name, place]) => matches(data.texts[name]) || matches(data.texts[place]));
  const listed = found.length > 0 ? found : sites;
  element("sites").replaceChildren();
  for (const [figures, name, place] of listed.slice(0, MAX_SITES)) {
    const row = make(element("sites"), "tr");
    make(row, "td", shareOf(figures[kind]));
    figures.forEach((figure, column) => make(row, "td", inUnit(figure, column)));
    const cell = make(row, "td");
    make(cell, "button", data.texts[name]).onclick = () => {
      search.value = data.texts[name];
      showFound();
      document.querySelector("#graph .found")?.scrollIntoView({ block: "center" });
    };
    make(cell, "small", data.texts[place]);
  }
  const shown = Math.min(listed.length, MAX_SITES);
  element("more").textContent = shown < sites.length ? `${shown} of ${sites.length} sites are shown. The search chooses among them.` : "";
}

function showFound() {
  const found = markFound(root, matches);
  element("found").textContent = search.value && `${inUnit(found, measure.selectedIndex)} (${shareOf(found)}) found`;
  drawGraph();
  drawTable();
}

function rebuild() {
  zoomed = root = buildTree(data.stacks, allFrames, measure.selectedIndex, onlyYours.checked);
  showFound();
}

document.title = `${data.name} - snug`;
element("name").textContent = data.name;
element("summary").textContent = data.summary;
data.hints.forEach((hint) => make(element("hints"), "p", hint));
showResident(element("resident"), data.resident);
measure.onchange = onlyYours.onchange = rebuild;
search.oninput = showFound;
reset.onclick = () => zoomTo(root);
document.onkeydown = (event) => {
  if (event.key === "Escape" && event.target !== search) zoomTo(root);
};
rebuild();
