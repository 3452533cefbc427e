/* global inBytes */
/* exported MARGIN, colour, prepare, hatch, drawCloseUp, Chart */

/** The pixels on the left of each drawing, which have its labels. */
const MARGIN = 84;

/**
 * @param {string} name
 * @returns {string} One of the page's colours, as it is in the light or in the dark.
 */
function colour(name) {
  return getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);
}

/**
 * Sizes a canvas to its place on the page, and clears it.
 * @param {HTMLCanvasElement} canvas
 * @returns {{pen: CanvasRenderingContext2D, width: number, height: number}}
 */
function prepare(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const [across, down] = [Math.round(width * devicePixelRatio), Math.round(height * devicePixelRatio)];
  if (canvas.width !== across || canvas.height !== down) [canvas.width, canvas.height] = [across, down];
  const pen = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  pen.clearRect(0, 0, width, height);
  pen.font = "12px system-ui, sans-serif";
  pen.textBaseline = "middle";
  return { pen, width, height };
}

/** @returns {CanvasPattern} Free memory is hatched, so that it can be told from used memory without colour. */
function hatch() {
  const tile = new OffscreenCanvas(6, 6);
  const pen = /** @type {OffscreenCanvasRenderingContext2D} */ (tile.getContext("2d"));
  pen.fillStyle = colour("free");
  pen.fillRect(0, 0, 6, 6);
  pen.fillStyle = colour("hatch");
  for (let x = 0; x < 6; x++) pen.fillRect(x, 5 - x, 1, 1);
  return /** @type {CanvasPattern} */ (pen.createPattern(tile, "repeat"));
}

/**
 * The blocks that a step ended, above those that it made. In a split the new ones draw apart, and in a
 * merge the old ones close up.
 * @param {HTMLCanvasElement} canvas
 * @param {Life[]} died
 * @param {Life[]} born
 * @param {number} phase From 0 to 1.
 */
function drawCloseUp(canvas, died, born, phase) {
  const { pen, width, height } = prepare(canvas);
  const edges = [...new Set([...died, ...born].flatMap((life) => [life.start, life.end]))].sort((a, b) => a - b);
  /** @type {(lives: Life[], offset: number) => boolean} */
  const covers = (lives, offset) => lives.some((life) => life.start <= offset && offset < life.end);
  const places = [0];
  edges.slice(1).forEach((end, index) => {
    places.push(places[index] + (covers(born, edges[index]) ? Math.log2(2 + end - edges[index]) : 1));
  });
  /** @type {(offset: number) => number} */
  const x = (offset) => MARGIN + (places[edges.indexOf(offset)] / places[places.length - 1]) * (width - MARGIN);
  /** @type {(lives: Life[], others: Life[], y: number, gap: number, opacity: number) => void} */
  const row = (lives, others, y, gap, opacity) => {
    /** @type {(offset: number) => number} An edge that only these blocks have is the one that moves. */
    const inset = (offset) => (others.some((life) => life.start === offset || life.end === offset) ? 1 : gap);
    pen.globalAlpha = opacity;
    for (const life of lives) {
      const [left, right] = [x(life.start) + inset(life.start), x(life.end) - inset(life.end)];
      pen.fillStyle = life.isFree ? hatch() : colour("used");
      pen.fillRect(left, y, right - left, height / 2 - 6);
      [pen.fillStyle, pen.textAlign] = [life.isFree ? colour("text") : "#fff", "center"];
      pen.fillText(`${life.isFree ? "free" : "used"} ${inBytes(life.size)}`, (left + right) / 2, y + height / 4 - 3, right - left);
    }
    pen.globalAlpha = 1;
  };
  row(died, born, 0, 4, 1);
  const y = (Math.min(phase * 2.5, 1) * height) / 2;
  const change = Math.max(phase - 0.4, 0) / 0.6;
  if (phase < 1) row(died, born, y, 4 * (1 - change), 1);
  row(born, died, y, 4 * change, change);
  [pen.fillStyle, pen.textAlign] = [colour("text"), "right"];
  ["before", "after"].forEach((label, index) => pen.fillText(label, MARGIN - 6, (index + 0.5) * (height / 2) - 3));
}

/** Used bytes and the largest free block over all steps. */
class Chart {
  /**
   * @param {HTMLCanvasElement} canvas
   * @param {Film} film
   */
  constructor(canvas, film) {
    this.canvas = canvas;
    this.film = film;
    this.width = 0;
    /** @type {Path2D[]} */
    this.lines = [];
  }

  /**
   * @param {number} x
   * @returns {number} The step under a point.
   */
  stepAt(x) {
    return Math.round(((x - MARGIN) / (this.canvas.clientWidth - MARGIN - 1)) * this.film.last);
  }

  /** @param {number} step */
  draw(step) {
    const { pen, width, height } = prepare(this.canvas);
    const { steps, last, heapSize } = this.film;
    /** @type {(step: number) => number} */
    const x = (step) => MARGIN + (step / Math.max(last, 1)) * (width - MARGIN - 1);
    /** @type {(bytes: number) => number} */
    const y = (bytes) => height - 8 - (bytes / Math.max(heapSize, 1)) * (height - 16);
    /** @type {(figure: (step: Step) => number, pick: (a: number, b: number) => number) => Path2D} */
    const line = (figure, pick) => {
      const [path, stride] = [new Path2D(), Math.ceil((2 * steps.length) / Math.max(width, 1))];
      for (let first = 0; first <= last; first += stride) {
        path.lineTo(x(first), y(steps.slice(first, first + stride).map(figure).reduce((a, b) => pick(a, b))));
      }
      return path;
    };
    if (this.width !== width) {
      // Where steps share a point, it shows the one closest to running out.
      [this.width, this.lines] = [width, [line((it) => it.used, Math.max), line((it) => it.largest, Math.min)]];
    }
    pen.textAlign = "right";
    for (const bytes of [0, Math.round(heapSize / 2), heapSize]) {
      pen.fillStyle = colour("line");
      pen.fillRect(MARGIN, y(bytes), width, 1);
      pen.fillStyle = colour("text");
      pen.fillText(inBytes(bytes), MARGIN - 6, y(bytes), MARGIN - 8);
    }
    pen.lineWidth = 1.5;
    this.lines.forEach((path, index) => {
      pen.strokeStyle = colour(["used", "largest"][index]);
      pen.setLineDash(index ? [5, 3] : []);
      pen.stroke(path);
    });
    pen.fillStyle = colour("failed");
    for (const failure of this.film.failures) if (failure.step !== null) pen.fillRect(x(failure.step) - 3, 0, 4, height);
    pen.fillStyle = colour("now");
    pen.fillRect(x(step) - 1, 0, 2, height);
  }
}
