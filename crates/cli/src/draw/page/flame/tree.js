/* exported buildTree, boxAt, pathOf */

/** @typedef {{name: string, place: string, isYours: boolean}} Call */
/**
 * Its figures by each measure, now and in the earlier profile; its site; and its calls, the innermost first.
 * @typedef {[now: number[], before: number[], site: number, calls: number[]]} Stack
 */
/**
 * One function, as it was reached by one chain of callers.
 * @typedef {object} Box
 * @property {string} key
 * @property {string} name
 * @property {boolean} isYours
 * @property {number} folded The most library frames that it stands for beside its own.
 * @property {Box | null} parent
 * @property {Map<string, Box>} children
 * @property {number} now
 * @property {number} before
 * @property {number} own What the stacks that end here have grown by. With no earlier profile, all of them is growth.
 * @property {number} weight Its width: the sum of `own` here and under it, without those that shrank.
 * @property {Map<string, number>} places How much of its growth each of its lines has.
 * @property {number} found How much of its growth is in stacks in which it matches.
 * @property {string} foundAt The place of a call that matched.
 * @property {number} underFound How much of it is in stacks in which its caller matches.
 */
/**
 * @typedef {object} Choices
 * @property {number} measure Which of a stack's figures counts.
 * @property {boolean} onlyYours
 * @property {boolean} isFolded Whether a run of library frames is one box.
 * @property {(stack: Stack, call: number) => boolean} matches
 */

/** A shorter run of library frames is not worth folding. */
const LEAST_FOLDED = 3;

/**
 * A stack's calls from the outermost on, in the runs that each get a box. One that has no call of the user's stays whole.
 * @param {number[]} stack
 * @param {Call[]} calls
 * @param {Choices} choices
 * @returns {number[][]}
 */
function runsOf(stack, calls, { onlyYours, isFolded }) {
  /** @type {number[][]} */
  const runs = [];
  for (const call of [...stack].reverse()) {
    const last = runs[runs.length - 1];
    if (last && !calls[call].isYours && !calls[last[0]].isYours) last.push(call);
    else runs.push([call]);
  }
  const hasYours = runs.some(([first]) => calls[first].isYours);
  if (hasYours && onlyYours) return runs.filter(([first]) => calls[first].isYours);
  return runs.flatMap((run) => (hasYours && isFolded && run.length >= LEAST_FOLDED ? [run] : run.map((call) => [call])));
}

/**
 * @param {Stack[]} stacks
 * @param {Call[]} calls
 * @param {Choices} choices
 * @returns {{boxes: Box[], found: {now: number, before: number, sites: Set<number>}}} The first box is the root. Each stack
 *   that matches is found once.
 */
function buildTree(stacks, calls, choices) {
  /** @type {Box[]} */
  const boxes = [];
  /** @type {(key: string, name: string, isYours: boolean, parent: Box | null) => Box} */
  const add = (key, name, isYours, parent) => {
    const box = { key, name, isYours, parent, folded: 0, children: new Map(), now: 0, before: 0, own: 0, weight: 0, places: new Map(), found: 0, foundAt: "", underFound: 0 };
    parent?.children.set(key, box);
    return boxes[boxes.push(box) - 1];
  };
  const [root, found] = [add("", "all", false, null), { now: 0, before: 0, sites: new Set() }];
  for (const stack of stacks) {
    const [now, before] = [stack[0][choices.measure], stack[1][choices.measure]];
    if (now === 0 && before === 0) continue;
    /** @type {(call: number) => boolean} */
    const matches = (call) => choices.matches(stack, call);
    let [box, hasMatched] = [root, false];
    [root.now, root.before] = [root.now + now, root.before + before];
    for (const run of runsOf(stack[3], calls, choices)) {
      const { name, place, isYours } = calls[run[0]];
      const key = `${run.length > 1 ? "+" : " "}${name}`;
      box = box.children.get(key) ?? add(key, name, isYours, box);
      [box.now, box.before, box.folded] = [box.now + now, box.before + before, Math.max(box.folded, run.length - 1)];
      box.places.set(place, (box.places.get(place) ?? 0) + now - before);
      if (hasMatched) box.underFound += now - before;
      const match = run.find(matches);
      hasMatched = match !== undefined;
      if (match !== undefined) [box.found, box.foundAt] = [box.found + now - before, calls[match].place];
    }
    box.own += now - before;
    if (stack[3].some(matches)) {
      [found.now, found.before] = [found.now + now, found.before + before];
      found.sites.add(stack[2]);
    }
  }
  // A box comes after its parent. A stack may be too deep to recurse.
  for (const box of [...boxes].reverse()) {
    box.weight += Math.max(box.own, 0);
    if (box.parent) box.parent.weight += box.weight;
  }
  return { boxes, found };
}

/**
 * @param {Box} box
 * @returns {Box[]} Its callers from the root on, and then itself.
 */
function pathOf(box) {
  const path = [box];
  for (let caller = box.parent; caller; caller = caller.parent) path.push(caller);
  return path.reverse();
}

/**
 * @param {Box} root
 * @param {string[]} keys Those of a path, perhaps in another tree.
 * @returns {Box} As far as they lead in this one.
 */
function boxAt(root, keys) {
  let box = root;
  for (const key of keys.slice(1)) {
    const child = box.children.get(key);
    if (!child || child.weight === 0) break;
    box = child;
  }
  return box;
}
