/* global Graph, boxAt, buildTree, counted, element, grouped, inBytes, make, makeRow, pathOf, percent, say, showResident */

/**
 * Each of the `orders` is the terminal's list of sites by one measure, and each of the `wholes` what its shares are of.
 * @type {{headings: string[][], warnings: string[], noPins: ?string, resident: Part[], residentNotes: string[],
 *   wholes: number[], texts: string[], calls: [number, number, number, boolean][], stacks: Stack[],
 *   sites: [now: number[], before: number[], call: number][], orders: number[][]}}
 */
const data = JSON.parse(element("data").textContent ?? "");
/** @type {Call[]} */
const calls = data.calls.map(([name, file, line, isYours]) => {
  return { name: data.texts[name], place: `${data.texts[file]}${line > 0 ? `:${line}` : ""}`, isYours };
});
const measure = /** @type {HTMLSelectElement} */ (element("measure"));
const [onlyYours, fold, search] = ["only-yours", "fold", "search"].map((id) => /** @type {HTMLInputElement} */ (element(id)));

const IS_GROWTH = data.headings.length > 1;
const MAX_SITES = 200;
/** Two of the measures. The first is no number of bytes. */
const [BLOCKS, PINNED] = [1, 3];
/** A match that is a smaller part of the width is zoomed towards, so that its name shows. */
const LEAST_MATCH = 0.05;

const state = {
  tree: buildTree([], [], { measure: 0, onlyYours: false, isFolded: false, matches: () => false }),
  /** @type {string[]} The keys of the path to the box that has the whole width. */
  zoom: [],
  /** The site that was clicked, or -1. It stands in for the search. */
  site: -1,
  /** Which match Enter goes to. */
  nextMatch: 0,
};
const zoomed = () => boxAt(state.tree.boxes[0], state.zoom);
const graph = new Graph(element("graph"), {
  describe,
  point: (box) => (element("detail").textContent = describe(box)),
  choose: (box) => zoomTo(box, box),
});

/** @type {(amount: number, kind: number) => string} */
const inUnit = (amount, kind) => (kind === BLOCKS ? grouped(amount) : inBytes(amount));
/** @type {(amount: number, kind: number) => string} */
const signed = (amount, kind) => `${amount < 0 ? "" : "+"}${inUnit(amount, kind)}`;
/** @type {(kind: number) => boolean} */
const isMeasured = (kind) => kind !== PINNED || data.noPins === null;

/**
 * @param {{now: number, before: number}} amounts
 * @returns {string} With its share, or with what it grew from.
 */
function figure({ now, before }) {
  const kind = measure.selectedIndex;
  if (IS_GROWTH) return `${signed(now - before, kind)} (${inUnit(before, kind)} to ${inUnit(now, kind)})`;
  return `${inUnit(now, kind)} (${percent(now, data.wholes[kind])})`;
}

/**
 * @param {Box} box
 * @returns {string}
 */
function describe(box) {
  const places = [...box.places].filter(([place]) => place).sort(([, one], [, other]) => other - one);
  const where = places.length > 1 ? `${places[0][0]} and ${counted(places.length - 1, "more line")}` : places.map(([place]) => place).join();
  const folded = box.folded > 0 ? `, with up to ${counted(box.folded, "library frame")} under it` : "";
  const part = box.found > 0 && box.found !== box.now - box.before ? `; ${inUnit(box.found, measure.selectedIndex)} of it is found${box.foundAt && `, at ${box.foundAt}`}` : "";
  return `${`${figure(box)} ${box.name} ${where}`.trim()}${folded}${part}`;
}

/** @returns {Choices["matches"]} A line's number must match whole, or `a.c:6` would find line 64. */
function matcher() {
  if (state.site >= 0) return (stack, call) => stack[2] === state.site && call === data.sites[state.site][2];
  const wanted = search.value.trim().toLowerCase();
  const hasLine = /:\d+$/.test(wanted);
  const isMatch = calls.map(({ name, place }) => {
    const where = place.toLowerCase();
    return wanted !== "" && (name.toLowerCase().includes(wanted) || (hasLine ? where.endsWith(wanted) : where.includes(wanted)));
  });
  return (_, call) => isMatch[call];
}

/** @returns {string} What stands over the graph while no box is pointed at. */
function help() {
  const { now, weight } = state.tree.boxes[0];
  if (!isMeasured(measure.selectedIndex)) return "Pinned bytes were not measured.";
  if (now === 0 || weight === 0) return IS_GROWTH ? "Nothing grew by this measure." : "The profile has none of these.";
  // More than this is written as 100%.
  const rest = !IS_GROWTH && now < 0.995 * data.wholes[measure.selectedIndex] ? `Samples explain ${figure({ now, before: 0 })}. ` : "";
  return `${rest}A click zooms in, and the browser's Back undoes it. In the search, Enter goes to a match; then the arrows move.`;
}

function drawGraph() {
  graph.draw(zoomed());
  element("graph").hidden = !isMeasured(measure.selectedIndex);
  element("detail").textContent = help();
  element("reset").toggleAttribute("disabled", zoomed().parent === null);
}

/**
 * @param {Box} box It gets the whole width.
 * @param {Box} focused
 * @param {ScrollLogicalPosition} [block] Where the latter is scrolled to.
 */
function zoomTo(box, focused, block = "nearest") {
  if (box !== zoomed()) {
    state.zoom = pathOf(box).map(({ key }) => key);
    history.pushState(state.zoom, "");
    drawGraph();
  }
  graph.focus(focused, block);
}

/** Brings the next match into view, the largest first. */
function goToMatch() {
  const matches = state.tree.boxes.filter((box) => box.found > 0 && box.weight > 0).sort((one, other) => other.found - one.found);
  if (matches.length === 0) return;
  const match = matches[state.nextMatch++ % matches.length];
  const wideEnough = pathOf(match).filter((box) => match.weight >= LEAST_MATCH * box.weight);
  zoomTo(wideEnough.includes(zoomed()) ? zoomed() : wideEnough[0], match, "center");
}

/**
 * @param {number[]} now
 * @param {number[]} before
 * @returns {string[]} The figures in a site's row.
 */
function cellsOf(now, before) {
  const kind = measure.selectedIndex;
  if (IS_GROWTH) {
    const changes = [kind, BLOCKS].map((column) => signed(now[column] - before[column], column));
    return [...changes, inUnit(before[kind], kind), inUnit(now[kind], kind)];
  }
  return [percent(now[kind], data.wholes[kind]), ...now.map((amount, column) => (isMeasured(column) ? inUnit(amount, column) : "–"))];
}

function drawTable() {
  const all = data.orders[measure.selectedIndex];
  const isSearching = state.site < 0 && search.value.trim() !== "";
  const sites = isSearching ? all.filter((site) => state.tree.found.sites.has(site)) : all;
  element("sites").replaceChildren();
  for (const site of sites.slice(0, MAX_SITES)) {
    const [now, before, call] = data.sites[site];
    const cell = make(makeRow(element("sites"), "td", cellsOf(now, before)), "td");
    make(cell, "button", calls[call].name).onclick = () => {
      state.site = site;
      rebuild();
      goToMatch();
    };
    make(cell, "small", calls[call].place);
  }
  const [shown, total] = [Math.min(sites.length, MAX_SITES), counted(all.length, "site")];
  element("more").textContent = shown < all.length ? `Showing ${shown} of ${total}. The search chooses among them.` : "";
}

/** Everything but the table, which a click on a site leaves as it is. */
function rebuild() {
  const kind = measure.selectedIndex;
  state.tree = buildTree(data.stacks, calls, { measure: kind, onlyYours: onlyYours.checked, isFolded: fold.checked, matches: matcher() });
  state.nextMatch = 0;
  const { boxes: [root], found } = state.tree;
  // What no sample explains is left blank.
  if (!IS_GROWTH) root.weight = Math.max(root.weight, data.wholes[kind]);
  const isAsked = state.site >= 0 || search.value.trim() !== "";
  element("found").textContent = !isAsked ? "" : found.sites.size === 0 ? "Nothing found" : `${figure(found)} found`;
  element("notes").replaceChildren();
  for (const hint of [...(isMeasured(kind) ? [] : [data.noPins ?? ""]), ...data.warnings]) say(element("notes"), hint);
  drawGraph();
}

function startOver() {
  state.site = -1;
  rebuild();
  drawTable();
}

const names = data.headings.map(([name]) => name).join(" to ");
document.title = `${names} - snug`;
element("name").textContent = IS_GROWTH ? `What grew from ${names}` : names;
for (const [name, summary] of data.headings) make(element("summary"), "p", IS_GROWTH ? `${name}: ${summary}` : summary);
showResident(element("resident"), data.resident);
for (const note of data.residentNotes) say(element("resident"), note).className = "faint";
if (data.noPins && !IS_GROWTH) say(element("summary"), data.noPins).className = "faint";
for (const part of document.querySelectorAll(".growth")) part.toggleAttribute("hidden", !IS_GROWTH);
makeRow(element("headings"), "th", [...(IS_GROWTH ? ["Grew", "Blocks", "Before", "After"] : ["Share", "Live", "Blocks", "Allocated", "Pinned"]), "Site"]);

const zoomOut = () => zoomTo(state.tree.boxes[0], state.tree.boxes[0]);
measure.onchange = onlyYours.onchange = fold.onchange = search.oninput = startOver;
element("reset").onclick = zoomOut;
search.onkeydown = (event) => {
  if (event.key !== "Enter" && event.key !== "ArrowDown") return;
  // Otherwise the box that gets the focus would take this key for a click.
  event.preventDefault();
  goToMatch();
};
document.onkeydown = (event) => {
  if (event.key === "Escape" && event.target !== search) zoomOut();
};
onpopstate = (event) => {
  state.zoom = event.state ?? [];
  drawGraph();
};
state.zoom = history.state ?? [];
startOver();
