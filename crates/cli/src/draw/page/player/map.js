/* global MARGIN, colour, grouped, hatch, inBytes, prepare */
/* exported HeapMap */

/**
 * What the map points out: the blocks that a step changed, those that have to do with a failure, and the chosen one.
 * @typedef {{changed: Life[], pins: Life[], resized: Life[], request: ?number[], chosen: ?Life}} Marks
 */

/** The heap or a stretch of it, in rows and to scale. */
class HeapMap {
  static GAP = 3;
  /** At the closest zoom, the least block fills a row. */
  static LEAST_ROW_BYTES = 8;

  /**
   * @param {HTMLCanvasElement} canvas
   * @param {Film} film
   */
  constructor(canvas, { heapSize, slabs }) {
    this.canvas = canvas;
    this.slabs = slabs;
    this.rows = heapSize > 65536 ? 16 : 8;
    this.mostRowBytes = Math.max(Math.ceil(heapSize / this.rows), 1);
    this.rowBytes = this.mostRowBytes;
    /** The offset of the first row. */
    this.start = 0;
  }

  get end() {
    return this.start + this.rows * this.rowBytes;
  }

  get isZoomed() {
    return this.rowBytes < this.mostRowBytes;
  }

  /**
   * Shows as nearly that stretch as the heap has.
   * @param {number} start
   * @param {number} rowBytes
   */
  show(start, rowBytes) {
    this.rowBytes = Math.min(Math.max(Math.round(rowBytes), HeapMap.LEAST_ROW_BYTES), this.mostRowBytes);
    this.start = Math.max(Math.min(Math.round(start), this.rows * (this.mostRowBytes - this.rowBytes)), 0);
  }

  /**
   * @param {number} factor Above 1 it zooms in.
   * @param {number} offset It stays where it is drawn.
   */
  zoom(factor, offset) {
    const rows = (offset - this.start) / this.rowBytes;
    this.show(0, factor > 1 ? Math.floor(this.rowBytes / factor) : Math.ceil(this.rowBytes / factor));
    this.show(offset - rows * this.rowBytes, this.rowBytes);
  }

  /**
   * @param {number} x
   * @param {number} y
   * @returns {number} The offset under a point. The margin counts as its row's start.
   */
  offsetAt(x, y) {
    const across = Math.max(x - MARGIN, 0) / (this.canvas.clientWidth - MARGIN);
    return this.start + (Math.floor((y / this.canvas.clientHeight) * this.rows) + across) * this.rowBytes;
  }

  /**
   * @param {Life[]} alive
   * @param {Marks} marks
   */
  draw(alive, marks) {
    const { pen, width, height } = prepare(this.canvas);
    const [columns, pitch] = [Math.max(width - MARGIN, 1), height / this.rows];
    const [all, tall] = [columns * this.rows, pitch - HeapMap.GAP];
    /** @type {(offset: number) => number} The columns are counted on through all rows. */
    const columnOf = (offset) => Math.min(Math.max(((offset - this.start) * columns) / this.rowBytes, 0), all);
    /** @typedef {(x: number, y: number, wide: number) => void} Paint */
    /** @type {(from: number, to: number, paint: Paint) => void} */
    const eachRow = (from, to, paint) => {
      for (let row = Math.floor(from / columns); row * columns < to && from < to; row++) {
        const [left, right] = [Math.max(from - row * columns, 0), Math.min(to - row * columns, columns)];
        paint(MARGIN + left, row * pitch, right - left);
      }
    };
    /** @type {(span: {start: number, end: number}, paint: Paint) => void} */
    const over = ({ start, end }, paint) => eachRow(columnOf(start), columnOf(end), paint);

    // Each column of pixels is filled as high as the share of its bytes that are used.
    const [used, covered] = [new Float32Array(all + 1), new Uint8Array(all + 1)];
    /** @type {Life[]} */
    const wide = [];
    for (const life of alive) {
      const [from, to] = [columnOf(life.start), columnOf(life.end)];
      for (let column = Math.floor(from); column < to; column++) {
        covered[column] = 1;
        if (!life.isFree) used[column] += Math.min(to, column + 1) - Math.max(from, column);
      }
      if (to - from >= 3) wide.push(life);
    }
    /** @type {(style: string | CanvasPattern, level: (column: number) => number) => void} */
    const fill = (style, level) => {
      pen.fillStyle = style;
      for (let from = 0, to = 1; to <= all; to++) {
        const high = level(from);
        if (high === level(to) && to < all) continue;
        if (high > 0) eachRow(from, to, (x, y, wide) => pen.fillRect(x, y + tall - high, wide, high));
        from = to;
      }
    };
    fill(colour("records"), () => tall);
    fill(hatch(), (column) => covered[column] * tall);
    fill(colour("used"), (column) => Math.min(Math.ceil(used[column] * tall - 0.01), tall));

    for (const name of /** @type {const} */ (["pins", "resized"])) {
      pen.fillStyle = colour(name === "pins" ? "pin" : name);
      for (const life of marks[name]) over(life, (x, y, wide) => pen.fillRect(x, y, Math.max(wide, 3), tall));
    }
    pen.fillStyle = colour("slab");
    for (const [start, size] of this.slabs) over({ start, end: start + size }, (x, y, wide) => pen.fillRect(x, y, wide > 4 ? wide - 1 : wide, 3));
    pen.fillStyle = colour("page");
    for (const { start } of wide.filter(({ start }) => start >= this.start)) {
      const column = Math.floor(columnOf(start));
      eachRow(column, column + 1, (x, y) => pen.fillRect(x, y, 1, tall));
    }

    /** @type {(name: string, span: {start: number, end: number}, inset: number) => void} */
    const outline = (name, span, inset) => {
      [pen.strokeStyle, pen.lineWidth] = [colour(name), 2];
      over(span, (x, y, wide) => pen.strokeRect(x, y + inset, Math.max(wide, 1 + inset), tall - 2 * inset));
    };
    for (const life of marks.changed.filter((it) => !it.isFree || it.end - it.start <= this.rowBytes)) outline("now", life, 1);
    // Two colours, so that it shows on a used block and on a free one.
    if (marks.chosen) ["text", "chosen"].forEach((name, ring) => outline(name, /** @type {Life} */ (marks.chosen), 2 * ring));
    pen.setLineDash([6, 3]);
    if (marks.request) outline("failed", { start: marks.request[0], end: marks.request[1] }, 4);
    pen.setLineDash([]);

    [pen.fillStyle, pen.textAlign] = [colour("text"), "right"];
    for (let row = 0; row < this.rows; row++) {
      const offset = this.start + row * this.rowBytes;
      pen.fillText(this.isZoomed ? grouped(offset) : inBytes(offset), MARGIN - 6, row * pitch + tall / 2, MARGIN - 8);
    }
  }
}
