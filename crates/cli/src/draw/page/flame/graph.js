/* global make, pathOf */
/* exported Graph */

/** @typedef {{box: Box, row: number, left: number, width: number, button: HTMLElement}} Placed */

/** The boxes under one of them, as buttons. The arrow keys go from one to the next. */
class Graph {
  static ROW_PIXELS = 20;
  /** A box that is a smaller part of the width shows only after a zoom. */
  static LEAST_WIDTH = 1 / 600;

  /**
   * @param {HTMLElement} place
   * @param {{describe: (box: Box) => string, point: (box: Box) => void, choose: (box: Box) => void}} hooks
   */
  constructor(place, hooks) {
    this.place = place;
    this.hooks = hooks;
    /** @type {Placed[]} Row by row, from the left. */
    this.placed = [];
    place.onkeydown = (event) => this.press(event);
  }

  /**
   * @param {Box} box
   * @returns {Box[]} From the left.
   */
  static calleesOf(box) {
    return [...box.children.values()].sort((one, other) => other.weight - one.weight);
  }

  /**
   * Colours as much of a box as was found, from above the first callee that this leads to.
   * @param {Box} box
   * @param {HTMLElement} button
   */
  static markFound(box, button) {
    const callees = Graph.calleesOf(box);
    const first = callees.findIndex((callee) => callee.underFound > 0);
    const share = Math.min(box.found / box.weight, 1);
    const before = first < 0 ? 1 : callees.slice(0, first).reduce((sum, callee) => sum + callee.weight, 0) / box.weight;
    button.style.setProperty("--from", `min(${100 * Math.min(before, 1 - share)}%, 100% - 4px)`);
    button.style.setProperty("--share", `max(${100 * share}%, 3px)`);
  }

  /** @param {Box} zoomed */
  draw(zoomed) {
    const [path, buttons] = [pathOf(zoomed), document.createDocumentFragment()];
    /** @type {(box: Box, row: number, left: number, width: number) => Placed} */
    const put = (box, row, left, width) => {
      const button = make(buttons, "button", width > 0.015 ? `${box.name}${box.folded > 0 ? " …" : ""}` : "");
      button.classList.add(box.isYours ? "yours" : "library");
      button.classList.toggle("above", row < path.length - 1);
      button.classList.toggle("found", box.found > 0);
      button.classList.toggle("shrank", box.now < box.before);
      button.style.cssText = `top: ${row * Graph.ROW_PIXELS}px; left: ${100 * left}%; width: ${100 * width}%`;
      if (box.found > 0) Graph.markFound(box, button);
      button.title = button.ariaLabel = this.hooks.describe(box);
      [button.ariaCurrent, button.tabIndex] = box === zoomed ? ["true", 0] : [null, -1];
      button.onclick = () => this.hooks.choose(box);
      button.onmouseenter = button.onfocus = () => this.hooks.point(box);
      return { box, row, left, width, button };
    };
    this.placed = path.map((box, row) => put(box, row, 0, 1));
    for (const { box, row, left } of this.placed) {
      const callees = row < path.length - 1 ? [] : Graph.calleesOf(box);
      let next = left;
      for (const callee of callees.filter(({ weight }) => weight > 0 && weight >= Graph.LEAST_WIDTH * zoomed.weight)) {
        this.placed.push(put(callee, row + 1, next, callee.weight / zoomed.weight));
        next += callee.weight / zoomed.weight;
      }
    }
    this.place.replaceChildren(buttons);
    this.place.style.height = `${(this.placed[this.placed.length - 1].row + 1) * Graph.ROW_PIXELS}px`;
  }

  /**
   * @param {Box} box
   * @param {ScrollLogicalPosition} block Where it is scrolled to.
   */
  focus(box, block) {
    const button = this.placed.find((it) => it.box === box)?.button;
    button?.focus({ preventScroll: true });
    button?.scrollIntoView({ block });
  }

  /** @param {KeyboardEvent} event */
  press(event) {
    const place = this.placed.findIndex((it) => it.button === event.target);
    if (place < 0 || event.altKey || event.ctrlKey || event.metaKey) return;
    const { box, row } = this.placed[place];
    /** @type {(other: Placed | undefined) => Box} */
    const inRow = (other) => (other?.row === row ? other.box : box);
    /** @type {Record<string, Box | undefined>} */
    const targets = {
      ArrowUp: box.parent ?? box,
      ArrowDown: this.placed.find((it) => it.box.parent === box)?.box ?? box,
      ArrowLeft: inRow(this.placed[place - 1]),
      ArrowRight: inRow(this.placed[place + 1]),
    };
    const target = targets[event.key];
    if (!target) return;
    event.preventDefault();
    this.focus(target, "nearest");
  }
}
