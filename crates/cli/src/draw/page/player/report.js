/* global counted, element, grouped, make, makeRow, say, showResident, showResidentMap */
/* exported showReport */

/** @typedef {{function: string, place: string}} Source */
/**
 * One of the groups that `--json` has: of live blocks, or of those that changed.
 * @typedef {{bytes: number, blocks: number, least_size: number, greatest_size: number, first_line: number,
 *   grew_bytes: number, grew_blocks: number, source: ?Source, callers: Source[]}} Group
 */
/**
 * What the terminal says too. A snapshot has no groups, and only one of a process has the last three.
 * @typedef {object} Findings
 * @property {string[]} notes
 * @property {?string} [summary]
 * @property {Group[]} [groups]
 * @property {?{from_line: number, to_line: number, groups: Group[]}} [growth]
 * @property {Part[]} [resident]
 * @property {number[][]} [cells]
 * @property {Record<string, number>[]} [classes]
 */

/** The pins that are listed. The map marks them all. */
const LISTED_PINS = 5;
const LISTED_ROWS = 200;

/**
 * @param {Failure} failure
 * @param {(step: number) => void} seek
 */
function showFailure({ isRecorded, step, lines, pins }, seek) {
  const box = make(element("failures"), "div");
  const title = make(box, "b", isRecorded ? "A request failed when the trace was recorded" : "This replay ran out of memory");
  if (step !== null) make(title, "button", "Go there").onclick = () => seek(step);
  for (const line of lines) make(box, "p", line);
  const list = make(box, "ul");
  for (const pin of pins.slice(0, LISTED_PINS)) make(list, "li", pin.text);
  if (pins.length > LISTED_PINS) make(list, "li", `and ${counted(pins.length - LISTED_PINS, "more block")}, which the map marks`);
}

/**
 * @param {string} title
 * @param {string[]} headings
 * @param {string[][]} rows
 */
function showTable(title, headings, rows) {
  if (rows.length === 0) return;
  make(element("tables"), "h2", title);
  const table = make(element("tables"), "table");
  makeRow(make(table, "thead"), "th", headings);
  const body = make(table, "tbody");
  for (const row of rows.slice(0, LISTED_ROWS)) makeRow(body, "td", row);
  if (rows.length > LISTED_ROWS) say(element("tables"), `and ${counted(rows.length - LISTED_ROWS, "more row")}, which \`--all\` lists`);
}

/**
 * @param {Group} group
 * @returns {string[]} The sizes of its blocks, and where they came from.
 */
function sizesAndSource({ least_size: least, greatest_size: most, source, callers }) {
  const calls = (source ? [source, ...callers] : []).map((call) => `${call.function} ${call.place}`);
  return [least === most ? grouped(least) : `${grouped(least)}-${grouped(most)}`, calls.join(", from ")];
}

/**
 * @param {Film} film
 * @param {Findings} findings
 * @param {(step: number) => void} seek
 */
function showReport(film, { notes, summary, groups = [], growth, resident = [], cells = [], classes = [] }, seek) {
  const [first, last, moment] = [film.before + 1, film.before + film.last, film.failures.length > 0 ? "failure" : "peak"];
  const part = `This trace is too long for one page, which has operations ${grouped(first)} to ${grouped(last)} of ${grouped(film.played)}: the part around the ${moment}.`;
  for (const note of [...notes, ...(film.last < film.played ? [part] : [])]) say(element("notes"), note);
  element("summary").textContent = summary ?? "";
  for (const failure of film.failures) showFailure(failure, seek);
  showResident(element("resident"), resident);
  showResidentMap(element("resident"), resident, cells);
  if (resident.length > 0) element("subject").textContent = "Its address space, resident or not,";

  /** @type {(count: number) => string} */
  const signed = (count) => `${count < 0 ? "" : "+"}${grouped(count)}`;
  const source = [...groups, ...(growth?.groups ?? [])].some((group) => group.source) ? "Source" : "";
  const changes = (growth?.groups ?? []).map((it) => [signed(it.grew_bytes), signed(it.grew_blocks), grouped(it.bytes), ...sizesAndSource(it)]);
  showTable(`What changed from line ${growth?.from_line} to line ${growth?.to_line}`, ["Grew", "Blocks", "Bytes now", "Each", source], changes);
  const live = groups.map((it) => [grouped(it.bytes), grouped(it.blocks), String(it.first_line), ...sizesAndSource(it)]);
  showTable("Allocated at the end, as asked for", ["Bytes", "Blocks", "First line", "Each", source], live);
  const slabs = classes.map((it) => [...[it.block_size, it.slabs, it.used_blocks, it.cached_blocks, it.free_blocks].map(grouped), ""]);
  showTable("Slabs, each cut into blocks of one size", ["Block size", "Slabs", "Used", "Cached", "Free", ""], slabs);
}
