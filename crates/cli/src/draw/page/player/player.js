/* global Chart, Film, HeapMap, MapControls, counted, drawCloseUp, element, grouped, inBytes, showReport */

/** @type {(id: string) => HTMLCanvasElement} */
const canvasOf = (id) => /** @type {HTMLCanvasElement} */ (element(id));
/** @type {(count: number) => string} */
const exactly = (count) => `${counted(count, "byte")}${count < 1024 ? "" : ` (${inBytes(count)})`}`;

const data = JSON.parse(element("data").textContent ?? "");
const film = new Film(data);
const map = new HeapMap(canvasOf("map"), film);
const chart = new Chart(canvasOf("chart"), film);
const scrub = /** @type {HTMLInputElement} */ (element("scrub"));
const speed = /** @type {HTMLSelectElement} */ (element("speed"));
const ANIMATION_MS = matchMedia("(prefers-reduced-motion: reduce)").matches ? 0 : 400;
const DARK = matchMedia("(prefers-color-scheme: dark)");

/** @type {(step: ?number, spans: number[][]) => Life[]} Those used blocks, as they are in that step. */
const livesAt = (step, spans) => {
  const starts = new Set(spans.map(([start]) => start));
  return step === null ? [] : film.at(step).alive.filter((life) => !life.isFree && starts.has(life.start));
};
/** Each failure, with the blocks that the map marks for it. */
const causes = film.failures.map((failure) => ({
  failure,
  pins: livesAt(failure.step, failure.pins.map((pin) => pin.span)),
  resized: livesAt(failure.step, failure.resized ? [failure.resized] : []),
}));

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

// Most of a process's addresses may be one free block at their end, which would leave its map bare.
if (data.classes) {
  const ends = [...state.view.alive.filter((life) => !life.isFree).map((life) => life.end), ...film.slabs.map(([start, size]) => start + size)];
  map.show(0, (1.1 * ends.reduce((one, other) => Math.max(one, other), 0) || film.heapSize) / map.rows);
}
const controls = new MapControls(map, {
  alive: () => state.view.alive,
  subject: () => [...state.view.born, ...marksAt(state.shown).pins, ...state.view.alive].find((life) => !life.isFree),
  redraw: drawMap,
  point: showTip,
});

/**
 * @param {number} step
 * @returns {string}
 */
function caption(step) {
  const { kind, line, size } = film.steps[step];
  const { born, died } = state.view;
  const [slot, amount] = [`slot ${film.slot(step)}`, size < 1024 ? counted(size, "byte") : inBytes(size)];
  const action = [
    "",
    `allocate ${amount} for ${slot}`,
    `resize ${slot} to ${amount}`,
    `free ${slot} (${amount})`,
    `a request for ${amount} failed when it was recorded`,
  ][kind];
  /** @type {(life: Life, others: Life[]) => boolean} */
  const spansMany = (life, others) => others.filter((other) => other.start < life.end && life.start < other.end).length > 1;
  const hasFailed = film.failures.some((failure) => failure.step === step && !failure.isRecorded);
  const effects = [died.some((life) => spansMany(life, born)) && "split", born.some((life) => spansMany(life, died)) && "merge"];
  const effect = hasFailed ? "failed: out of memory" : effects.filter(Boolean).join(" and ");
  const count = `${grouped(film.before + step)} of ${grouped(film.played)}`;
  if (step === 0) return `${count}: ${film.before === 0 ? "the start" : "the earliest moment that this page has"}`;
  return `${count}, line ${line}: ${action}${effect && ` (${effect})`}${film.sources[step] ? `, from ${film.sources[step]}` : ""}`;
}

/**
 * @param {number} step
 * @returns {Omit<Marks, "chosen">} They are for the next failure, or else the last.
 */
function marksAt(step) {
  /** @type {(life: Life) => boolean} */
  const isAlive = (life) => life.born <= step && step < life.died;
  const { failure, pins, resized } = causes.find(({ failure }) => (failure.step ?? -1) >= step) ?? causes.at(-1) ?? { pins: [], resized: [] };
  const request = failure?.step === step && failure.closest !== null ? [failure.closest, failure.closest + failure.size] : null;
  return { changed: state.view.born, pins: pins.filter(isAlive), resized: resized.filter(isAlive), request };
}

/**
 * @param {Life} life
 * @returns {string[]}
 */
function describe(life) {
  const { line, size } = film.steps[life.born];
  const slab = film.slabs.find(([start, size]) => start <= life.start && life.start < start + size);
  return [
    `${life.isFree ? "free" : "used"} block of ${exactly(life.size)}`,
    `offset ${grouped(life.start)}, header ${life.end - life.start - life.size}`,
    ...(slab ? [`in a slab with ${grouped(slab[3])} used, ${grouped(slab[4])} cached and ${grouped(slab[5])} free`] : []),
    ...(life.isSubject ? [`slot ${film.slot(life.born)}, ${counted(size, "byte")} asked for`] : []),
    ...(life.isSubject && film.sources[life.born] ? [`from ${film.sources[life.born]}`] : []),
    ...(life.born > 0 ? [`since line ${line}`] : []),
    ...(life.died <= film.last ? [`until line ${film.steps[life.died].line}`] : []),
  ];
}

/** @returns {void} */
function drawMap() {
  const { chosen } = controls;
  map.draw(state.view.alive, { ...marksAt(state.shown), chosen });
  element("shown").textContent = map.isZoomed ? `Showing ${inBytes(map.end - map.start)} from offset ${grouped(map.start)}` : "";
  element("chosen").textContent = chosen ? `Outlined: ${describe(chosen).join("; ")}` : "";
}

/** @param {?MouseEvent} event It goes beside the pointer, on the side where the window has room. */
function showTip(event) {
  const [tip, { chosen }, GAP] = [element("tip"), controls, 14];
  tip.hidden = !event || !chosen;
  if (!event || !chosen) return;
  tip.textContent = describe(chosen).join("\n");
  const { clientWidth, clientHeight } = document.documentElement;
  const fitsBelow = event.clientY + GAP + tip.offsetHeight <= clientHeight;
  tip.style.left = `${Math.max(Math.min(event.clientX + GAP, clientWidth - tip.offsetWidth - GAP), 0)}px`;
  tip.style.top = `${fitsBelow ? event.clientY + GAP : Math.max(event.clientY - GAP - tip.offsetHeight, 0)}px`;
}

/** @param {number} step */
function show(step) {
  state.view = film.at(step);
  const { alive } = state.view;
  const { used, largest } = film.steps[step];
  let [holes, free] = [0, 0];
  for (const life of alive) if (life.isFree) [holes, free] = [holes + 1, free + life.size];
  element("totals").textContent =
    `Heap of ${inBytes(film.heapSize)}. Used: ${inBytes(used)} in ${counted(alive.length - holes, "block")}. ` +
    `Free: ${inBytes(free)} in ${counted(holes, "block")}, the largest ${inBytes(largest)}.`;
  element("caption").textContent = caption(step);
  scrub.value = String(step);
  showTip(null);
  drawMap();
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

/**
 * @param {KeyboardEvent} event
 * @returns {boolean} Whether the key is one of the timeline's. Space is, even on a button, which Enter presses.
 */
function pressInTime({ key, shiftKey }) {
  const stride = shiftKey ? 100 : 1;
  /** @type {Record<string, number | undefined>} */
  const targets = { ArrowLeft: state.position - stride, ArrowRight: state.position + stride, Home: 0, End: film.last };
  const target = targets[key];
  if (target !== undefined) seek(target);
  if (key === " ") setPlaying(!state.isPlaying);
  return target !== undefined || key === " ";
}

/** @param {KeyboardEvent} event */
function press(event) {
  if ((event.target === speed && event.key !== " ") || event.ctrlKey || event.altKey || event.metaKey) return;
  if (controls.press(event.key.length === 1 ? event.key.toLowerCase() : event.key) || (film.last > 0 && pressInTime(event))) event.preventDefault();
}

/** @param {PointerEvent} event */
function drag(event) {
  if (event.buttons === 1) seek(chart.stepAt(event.offsetX));
}

document.title = `${film.name} - snug`;
element("name").textContent = film.name;
element("moment").textContent = `To the ${causes.length > 0 ? "failure" : "peak"}`;
showReport(film, data, seek);
const keys = {
  "key-failed": causes.length > 0,
  "key-request": causes.some(({ failure }) => failure.closest !== null),
  "key-resized": causes.some(({ resized }) => resized.length > 0),
  "key-pin": causes.some(({ pins }) => pins.length > 0),
  "key-slab": film.slabs.length > 0,
};
for (const [id, isShown] of Object.entries(keys)) element(id).hidden = !isShown;
for (const part of document.querySelectorAll(".timed")) part.toggleAttribute("hidden", film.last === 0);
scrub.max = String(film.last);
speed.selectedIndex = [100, 2000, 20000, 500000].filter((steps) => film.last > steps).length;

element("play").onclick = () => setPlaying(!state.isPlaying);
element("back").onclick = () => seek(state.position - 1);
element("forward").onclick = () => seek(state.position + 1);
element("moment").onclick = () => seek(film.moment);
scrub.oninput = () => seek(Number(scrub.value));
element("chart").onpointerdown = element("chart").onpointermove = drag;
document.onkeydown = press;
// Some browsers click a button when Space is let go.
document.onkeyup = (event) => void (event.key === " " && film.last > 0 && event.preventDefault());
onresize = DARK.onchange = () => {
  state.shown = -2;
  requestFrame();
};
seek(film.moment);
