/* exported Film */

/**
 * A block as it was from step `born` up to, but not in, step `died`. `start` and `end` include its header.
 * @typedef {{start: number, end: number, size: number, isFree: boolean, isSubject: boolean, born: number, died: number}} Life
 */
/**
 * An operation, and the heap after it.
 * @typedef {{kind: number, line: number, size: number, isHex: boolean, high: number, low: number, used: number, largest: number}} Step
 */

/**
 * A request that failed, when it was recorded or in the replay. It has no `step` if that is not in the page. A span is a block's
 * start and end, and `closest` is where the request almost fitted.
 * @typedef {{isRecorded: boolean, step: ?number, lines: string[], size: number, closest: ?number, resized: ?number[],
 *   pins: {span: number[], text: string}[]}} Failure
 */
/** @typedef {[start: number, size: number, blockSize: number, used: number, cached: number, free: number]} Slab */

/** What the real allocator did. Nothing here knows how it decides. */
class Film {
  /** @param {any} data */
  constructor(data) {
    /** @type {string} */
    this.name = data.name;
    /** @type {number} */
    this.heapSize = data.heapSize;
    /** @type {Failure[]} */
    this.failures = data.failures ?? [];
    /** @type {number} The step of the last failure, or else of the peak. */
    this.moment = data.moment;
    /** @type {number} The operations that came before step 0. */
    this.before = data.before;
    /** @type {number} All operations of the replay, in the page or not. */
    this.played = data.played;
    /** @type {Slab[]} Only a snapshot of a process has them. */
    this.slabs = data.slabs ?? [];

    let next = Film.unpack(data.lives);
    let born = 0;
    /** @type {Life[]} In order of birth. */
    this.lives = Array.from({ length: data.lifeCount }, () => {
      const [start, size, flags] = [next(), next(), next()];
      born += next();
      const died = born + (next() || data.stepCount);
      const end = start + Math.floor(flags / 4) + size;
      return { start, end, size, isFree: flags % 2 === 1, isSubject: flags % 4 >= 2, born, died };
    });

    next = Film.unpack(data.steps);
    /** @type {Step[]} */
    this.steps = Array.from({ length: data.stepCount }, () => {
      const [flags, line, size, high, low, used, largest] = [next(), next(), next(), next(), next(), next(), next()];
      return { kind: flags >> 1, isHex: flags % 2 === 1, line, size, high, low, used, largest };
    });
    this.last = this.steps.length - 1;

    const nextSource = Film.unpack(data.sourceOfSteps ?? "");
    /** @type {(string | undefined)[]} For each step, where its operation came from. */
    this.sources = data.sources ? this.steps.map(() => data.sources[nextSource()]) : [];
  }

  /**
   * @param {string} text
   * @returns {() => number} Gives one number after another.
   */
  static unpack(text) {
    const bytes = atob(text);
    let place = 0;
    return () => {
      for (let number = 0, weight = 1; ; weight *= 128) {
        const byte = bytes.charCodeAt(place++);
        number += (byte & 127) * weight;
        if (!(byte >= 128)) return number;
      }
    };
  }

  /**
   * @param {number} step
   * @returns {{alive: Life[], born: Life[], died: Life[]}} The blocks in a step, and those that it made and ended.
   */
  at(step) {
    /** @type {[Life[], Life[], Life[]]} */
    const [alive, born, died] = [[], [], []];
    for (const life of this.lives) {
      if (life.born > step) break;
      if (life.died > step) alive.push(life);
      if (life.died === step) died.push(life);
      if (life.born === step && step > 0) born.push(life);
    }
    return { alive, born, died };
  }

  /**
   * @param {number} step
   * @returns {string} The slot of a step's operation, as the trace wrote it.
   */
  slot(step) {
    const { high, low, isHex } = this.steps[step];
    const slot = (BigInt(high) << 32n) + BigInt(low);
    return isHex ? `0x${slot.toString(16)}` : slot.toString();
  }
}
