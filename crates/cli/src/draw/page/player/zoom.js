/* global MARGIN, element */
/* exported MapControls */

/** Zooming and moving the map, and choosing a block in it: by wheel, pointer, keys and buttons. Back undoes a zoom. */
class MapControls {
  /** Changes that follow each other sooner are one step of the history. */
  static GESTURE_MS = 400;
  /** The wheel doubles the zoom in this many pixels, which is about one notch. */
  static WHEEL_PIXELS = 100;

  /**
   * @param {HeapMap} map
   * @param {{alive: () => Life[], subject: () => Life | undefined, redraw: () => void, point: (event: ?MouseEvent) => void}} page
   *   The `subject` is the block to zoom to if none is chosen.
   */
  constructor(map, page) {
    this.map = map;
    this.page = page;
    /** An offset in the chosen block, or -1. */
    this.chosenAt = -1;
    /** The timer that ends the gesture under way, or zero. */
    this.gesture = 0;
    /** The offset that a drag holds on to, or -1. */
    this.heldAt = -1;
    const home = [map.start, map.rowBytes];

    map.canvas.addEventListener("wheel", (event) => this.wheel(event), { passive: false });
    map.canvas.onpointerdown = (event) => {
      this.heldAt = this.map.offsetAt(event.offsetX, event.offsetY);
      this.move(event);
    };
    map.canvas.onpointermove = (event) => this.move(event);
    map.canvas.onpointerleave = () => page.point(null);
    element("zoom-in").onclick = () => this.zoom(2);
    element("zoom-out").onclick = () => this.zoom(1 / 2);
    element("zoom-all").onclick = () => this.zoom(0);
    onpopstate = (event) => {
      const [start, rowBytes] = event.state ?? home;
      clearTimeout(this.gesture);
      this.gesture = 0;
      map.show(start, rowBytes);
      page.redraw();
    };
  }

  /** @returns {?Life} */
  get chosen() {
    return this.page.alive().find((life) => life.start <= this.chosenAt && this.chosenAt < life.end) ?? null;
  }

  /** @param {() => void} change It may change what the map shows. */
  change(change) {
    const view = () => [this.map.start, this.map.rowBytes];
    const before = view().join();
    change();
    if (view().join() !== before) {
      if (this.gesture === 0) history.pushState(view(), "");
      clearTimeout(this.gesture);
      this.gesture = setTimeout(() => {
        history.replaceState(view(), "");
        this.gesture = 0;
      }, MapControls.GESTURE_MS);
    }
    this.page.redraw();
  }

  /** @param {number} factor It zooms towards the chosen block. Zero shows the whole heap. */
  zoom(factor) {
    const { map } = this;
    const life = this.chosen ?? this.page.subject();
    if (life && factor > 1 && life !== this.chosen) this.chosenAt = life.start;
    this.change(() => {
      const offset = factor > 1 && life ? this.chosenAt : (map.start + map.end) / 2;
      map.zoom(factor, offset);
      map.show(offset - (map.rows / 2) * map.rowBytes, map.rowBytes);
    });
  }

  /** @param {number} direction 1 chooses the next block, and -1 the one before. */
  choose(direction) {
    const [{ map }, from] = [this, this.chosen?.start ?? this.map.start - direction];
    const distance = (/** @type {Life} */ life) => (life.start - from) * direction;
    const beyond = this.page.alive().filter((life) => distance(life) > 0);
    if (beyond.length === 0) return;
    const { start } = beyond.reduce((one, other) => (distance(other) < distance(one) ? other : one));
    this.chosenAt = start;
    this.change(() => (start < map.start || start >= map.end) && map.show(start - (map.rows / 2) * map.rowBytes, map.rowBytes));
  }

  /** @param {WheelEvent} event */
  wheel(event) {
    // With the whole heap in view, the page scrolls on as ever.
    if (event.deltaY === 0 || (event.deltaY > 0 && !this.map.isZoomed)) return;
    event.preventDefault();
    const pixels = event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? event.deltaY : Math.sign(event.deltaY) * MapControls.WHEEL_PIXELS;
    this.chosenAt = this.map.offsetAt(event.offsetX, event.offsetY);
    this.change(() => this.map.zoom(2 ** (-pixels / MapControls.WHEEL_PIXELS), this.chosenAt));
    this.page.point(event);
  }

  /** @param {PointerEvent} event */
  move(event) {
    const [{ map }, before] = [this, this.chosen];
    const offset = map.offsetAt(event.offsetX, event.offsetY);
    if (event.buttons === 1 && this.heldAt >= 0 && map.isZoomed) {
      this.chosenAt = this.heldAt;
      this.change(() => map.show(map.start + this.heldAt - offset, map.rowBytes));
    } else {
      [this.heldAt, this.chosenAt] = [-1, event.offsetX < MARGIN ? -1 : offset];
      if (this.chosen !== before) this.page.redraw();
    }
    this.page.point(event);
  }

  /**
   * @param {string} key
   * @returns {boolean} Whether it is one of the map's.
   */
  press(key) {
    const { map } = this;
    /** @type {(rows: number) => (() => void) | undefined} */
    const pan = (rows) => (map.isZoomed ? () => this.change(() => map.show(map.start + rows * map.rowBytes, map.rowBytes)) : undefined);
    /** @type {Record<string, (() => void) | undefined>} */
    const actions = {
      "+": () => this.zoom(2),
      "=": () => this.zoom(2),
      "-": () => this.zoom(1 / 2),
      0: () => this.zoom(0),
      Escape: () => this.zoom(0),
      n: () => this.choose(1),
      p: () => this.choose(-1),
      ArrowUp: pan(-1),
      ArrowDown: pan(1),
    };
    const action = actions[key];
    action?.();
    if (action) this.page.point(null);
    return action !== undefined;
  }
}
