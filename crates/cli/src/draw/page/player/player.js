/* global Film, HeapMap, drawCloseUp, Chart, inBytes, make, showResident, showResidentMap */

/** @type {(id: string) => HTMLElement} */
const element = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
/** @type {(id: string) => HTMLCanvasElement} */
const canvasOf = (id) => /** @type {HTMLCanvasElement} */ (element(id));
/** @type {(count: number) => string} */
const grouped = (count) => count.toLocaleString("en");
/** @type {(count: number) => string} */
const exactly = (count) => `${grouped(count)} bytes${count < 1024 ? "" : ` (${inBytes(count)})`}`;

const film = new Film(element("data").textContent ?? "");
const map = new HeapMap(canvasOf("map"), film.heapSize);
const chart = new Chart(canvasOf("chart"), film);
const scrub = /** @type {HTMLInputElement} */ (element("scrub"));
const speed = /** @type {HTMLSelectElement} */ (element("speed"));
const ANIMATION_MS = matchMedia("(prefers-reduced-motion: reduce)").matches ? 0 : 400;

showResident(element("resident"), film.resident);
showResidentMap(element("resident"), film.resident, film.cells);
if (film.resident.length > 0) element("subject").textContent = "Its address space, resident or not,";

const DARK = matchMedia("(prefers-color-scheme: dark)");
const MOMENT = film.failure ? "failure" : "peak";
/** The pins that are listed. The map marks them all. */
const LISTED = 5;

/** @type {(spans: number[][]) => Life[]} Those blocks, as they are at the failure. */
const livesAt = (spans) => {
  const starts = new Set(spans.map(([start]) => start));
  return film.at(film.moment).alive.filter((life) => !life.isFree && starts.has(life.start));
};
const pins = livesAt(film.failure?.pins.map((pin) => pin.span) ?? []);
const resized = livesAt(film.failure?.resized ? [film.failure.resized] : []);

const state = {
  /** It has a fraction while playing. */
  position: 0,
  shown: -1,
  shownAt: 0,
  view: film.at(0),
  isPlaying: false,
  lastFrame: 0,
  isFrameDue: false,
};

/**
 * @param {number} step
 * @returns {string}
 */
function caption(step) {
  const { kind, line, size } = film.steps[step];
  const { born, died } = state.view;
  const [slot, amount] = [`slot ${film.slot(step)}`, size < 1024 ? `${size} bytes` : inBytes(size)];
  const action = [
    "",
    `allocate ${amount} for ${slot}`,
    `resize ${slot} to ${amount}`,
    `free ${slot} (${amount})`,
    `a request for ${amount} failed when it was recorded`,
  ][kind];
  /** @type {(life: Life, others: Life[]) => boolean} */
  const spansMany = (life, others) => others.filter((other) => other.start < life.end && life.start < other.end).length > 1;
  const effects = [died.some((life) => spansMany(life, born)) && "split", born.some((life) => spansMany(life, died)) && "merge"];
  const effect = effects.filter(Boolean).join(" and ");
  const count = `${grouped(film.before + step)} of ${grouped(film.played)}`;
  if (step === 0) return `${count}: ${film.before === 0 ? "the start" : "the earliest moment that this page has"}`;
  return `${count}, line ${line}: ${action}${effect && ` (${effect})`}${film.sources[step] ? `, from ${film.sources[step]}` : ""}`;
}

/**
 * @param {number} step
 * @returns {Marks}
 */
function marksAt(step) {
  /** @type {(life: Life) => boolean} */
  const isAlive = (life) => life.born <= step && step < life.died;
  const closest = step === film.moment ? film.failure?.closest ?? null : null;
  const request = closest === null ? null : [closest, closest + (film.failure?.size ?? 0)];
  return { changed: state.view.born, pins: pins.filter(isAlive), resized: resized.filter(isAlive), request };
}

/** @returns {void} */
function showNotes() {
  const [first, last] = [film.before + 1, film.before + film.last];
  const part = `This trace is too long for one page, which has operations ${grouped(first)} to ${grouped(last)} of ${grouped(film.played)}: the part around the ${MOMENT}.`;
  for (const note of [...film.caveats, ...(film.last < film.played ? [part] : [])]) make(element("notes"), "p", note);
}

/** @param {Failure} failure */
function showFailure(failure) {
  make(element("failure"), "p", failure.text);
  if (failure.pins.length > 0) {
    make(element("failure"), "p", `${grouped(failure.pins.length)} block(s) pin the holes apart, and it would fit without them:`);
    const list = make(element("failure"), "ul");
    for (const pin of failure.pins.slice(0, LISTED)) make(list, "li", pin.text);
    if (failure.pins.length > LISTED) make(list, "li", "and more, which the map marks");
  }
  const isShown = { failure: true, "key-failed": true, "key-request": failure.closest !== null, "key-resized": resized.length > 0, "key-pin": pins.length > 0 };
  for (const [id, shown] of Object.entries(isShown)) element(id).hidden = !shown;
}

/** @param {number} step */
function show(step) {
  state.view = film.at(step);
  const { alive } = state.view;
  const { used, largest } = film.steps[step];
  let [holes, free] = [0, 0];
  for (const life of alive) if (life.isFree) [holes, free] = [holes + 1, free + life.size];
  element("totals").textContent =
    `Heap of ${inBytes(film.heapSize)}. Used: ${inBytes(used)} in ${grouped(alive.length - holes)} blocks. ` +
    `Free: ${inBytes(free)} in ${grouped(holes)} blocks, the largest ${inBytes(largest)}.`;
  element("caption").textContent = caption(step);
  element("tip").hidden = true;
  scrub.value = String(step);
  map.draw(alive, marksAt(step));
  chart.draw(step);
}

/** @param {number} now */
function frame(now) {
  state.isFrameDue = false;
  if (state.isPlaying) {
    // A tab that was hidden does not catch up.
    state.position += (Math.min(Math.max(now - state.lastFrame, 0), 100) / 1000) * Number(speed.value);
    if (state.position >= film.last) seek(film.last);
  }
  const step = Math.floor(state.position);
  if (step !== state.shown) {
    [state.shownAt, state.shown] = [step === state.shown + 1 ? now : -Infinity, step];
    show(step);
  }
  const length = state.isPlaying ? Math.min(ANIMATION_MS, 800 / Number(speed.value)) : ANIMATION_MS;
  const phase = length < 30 ? 1 : Math.min((now - state.shownAt) / length, 1);
  drawCloseUp(canvasOf("closeup"), state.view.died, state.view.born, phase);
  state.lastFrame = now;
  if (state.isPlaying || phase < 1) requestFrame();
}

/** @returns {void} */
function requestFrame() {
  if (!state.isFrameDue) requestAnimationFrame(frame);
  state.isFrameDue = true;
}

/** @param {boolean} isPlaying */
function setPlaying(isPlaying) {
  if (isPlaying && state.position >= film.last) state.position = 0;
  [state.isPlaying, state.lastFrame] = [isPlaying, performance.now()];
  element("play").textContent = isPlaying ? "Pause" : "Play";
  element("caption").ariaLive = isPlaying ? "off" : "polite";
  requestFrame();
}

/** @param {number} step */
function seek(step) {
  state.position = Math.max(0, Math.min(Math.floor(step), film.last));
  setPlaying(false);
}

/** @param {MouseEvent} event */
function hover(event) {
  const offset = map.offsetAt(event.offsetX, event.offsetY);
  const life = state.view.alive.find((it) => it.start <= offset && offset < it.end);
  const tip = element("tip");
  tip.hidden = !life;
  if (!life) return;
  const { line, size } = film.steps[life.born];
  tip.textContent = [
    `${life.isFree ? "free" : "used"} block of ${exactly(life.size)}`,
    `offset ${life.start}, header ${life.end - life.start - life.size}`,
    ...(life.isSubject ? [`slot ${film.slot(life.born)}, ${grouped(size)} bytes asked for`] : []),
    ...(life.isSubject && film.sources[life.born] ? [`from ${film.sources[life.born]}`] : []),
    ...(life.born > 0 ? [`since line ${line}`] : []),
    ...(life.died <= film.last ? [`until line ${film.steps[life.died].line}`] : []),
  ].join("\n");
  tip.style.left = `${Math.min(event.clientX + 14, innerWidth - tip.offsetWidth - 20)}px`;
  tip.style.top = `${event.clientY + 14}px`;
}

/** @param {KeyboardEvent} event */
function press(event) {
  const stride = event.shiftKey ? 100 : 1;
  /** @type {Record<string, number | undefined>} */
  const targets = { ArrowLeft: state.position - stride, ArrowRight: state.position + stride, Home: 0, End: film.last };
  const target = targets[event.key];
  if (event.target === speed || event.ctrlKey || event.altKey || event.metaKey) return;
  if (target !== undefined) seek(target);
  else if (event.key === " " && !(event.target instanceof HTMLButtonElement)) setPlaying(!state.isPlaying);
  else return;
  event.preventDefault();
}

/** @param {PointerEvent} event */
function drag(event) {
  if (event.buttons === 1) seek(chart.stepAt(event.offsetX));
}

document.title = `${film.name} - snug`;
element("name").textContent = film.name;
element("moment").textContent = `To the ${MOMENT}`;
showNotes();
if (film.failure) showFailure(film.failure);
for (const part of document.querySelectorAll(".timed")) part.toggleAttribute("hidden", film.last === 0);
scrub.max = String(film.last);
speed.selectedIndex = [100, 2000, 20000, 500000].filter((steps) => film.last > steps).length;

element("play").onclick = () => setPlaying(!state.isPlaying);
element("back").onclick = () => seek(state.position - 1);
element("forward").onclick = () => seek(state.position + 1);
element("moment").onclick = () => seek(film.moment);
scrub.oninput = () => seek(Number(scrub.value));
element("map").onmousemove = hover;
element("map").onmouseleave = () => (element("tip").hidden = true);
element("chart").onpointerdown = element("chart").onpointermove = drag;
if (film.last > 0) document.onkeydown = press;
onresize = DARK.onchange = () => {
  state.shown = -2;
  requestFrame();
};
seek(film.moment);
