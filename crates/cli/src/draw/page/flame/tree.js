/* exported buildTree, markFound */

/** @typedef {{name: string, place: string, isYours: boolean}} Frame */
/** @typedef {[figures: number[], frames: number[]]} Stack The innermost frame comes first. */
/**
 * One function, as it was reached by one chain of callers.
 * @typedef {object} Box
 * @property {string} name
 * @property {boolean} isYours
 * @property {Box | null} parent
 * @property {Map<string, Box>} children
 * @property {number} amount
 * @property {Map<string, number>} places How much of the amount each of its lines has.
 * @property {boolean} isFound
 */

/**
 * @param {Stack[]} stacks
 * @param {Frame[]} frames
 * @param {number} measure Which of a stack's figures counts.
 * @param {boolean} onlyYours A stack that has no frame of the user's stays whole.
 * @returns {Box}
 */
function buildTree(stacks, frames, measure, onlyYours) {
  /** @type {(name: string, isYours: boolean, parent: Box | null) => Box} */
  const newBox = (name, isYours, parent) => ({ name, isYours, parent, children: new Map(), amount: 0, places: new Map(), isFound: false });
  const root = newBox("all", false, null);
  for (const [figures, places] of stacks) {
    const amount = figures[measure];
    if (amount <= 0) continue;
    const all = places.map((place) => frames[place]).reverse();
    const yours = all.filter((frame) => frame.isYours);
    let box = root;
    root.amount += amount;
    for (const { name, place, isYours } of onlyYours && yours.length > 0 ? yours : all) {
      const child = box.children.get(name) ?? newBox(name, isYours, box);
      box.children.set(name, child);
      box = child;
      box.amount += amount;
      box.places.set(place, (box.places.get(place) ?? 0) + amount);
    }
  }
  return root;
}

/**
 * Marks the boxes whose name or place matches, and tells how much lies under them. A stack may be too deep to recurse.
 * @param {Box} root
 * @param {(text: string) => boolean} matches
 * @returns {number}
 */
function markFound(root, matches) {
  let found = 0;
  /** @type {[Box, boolean][]} Each has whether a caller of it was found. */
  const pending = [[root, false]];
  for (const [box, isUnderFound] of pending) {
    box.isFound = box !== root && (matches(box.name) || [...box.places.keys()].some(matches));
    if (box.isFound && !isUnderFound) found += box.amount;
    for (const child of box.children.values()) pending.push([child, isUnderFound || box.isFound]);
  }
  return found;
}
