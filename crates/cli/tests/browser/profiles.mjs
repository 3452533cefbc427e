// Profiles for the tests, in pprof's format.
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { out } from "./pages.mjs";

const number = (value) => (value < 128 ? [value] : [(value % 128) + 128, ...number(Math.floor(value / 128))]);
const field = (tag, value) => (typeof value === "number" ? [tag * 8, ...number(value)] : [tag * 8 + 2, ...number(value.length), ...value]);

/**
 * Writes one, and gives its path. A stack is its live bytes, its pinned bytes, and its calls as "function file line", the
 * outermost first. Each has one block for every 100 bytes, and has allocated twice what is live.
 */
export function profile(name, stacks, notes = {}) {
  const [strings, calls] = [[""], []];
  const place = (list, item) => (list.includes(item) ? list.indexOf(item) : list.push(item) - 1);
  const types = ["alloc_space", "inuse_objects", "inuse_space", "pinned_space"];
  const parts = types.map((type) => field(1, [...field(1, place(strings, type)), ...field(2, place(strings, "bytes"))]));
  for (const [live, pinned, ...frames] of stacks) {
    const ids = frames.map((call) => place(calls, call) + 1).reverse();
    parts.push(field(2, [...field(1, ids.flatMap(number)), ...field(2, [2 * live, Math.ceil(live / 100), live, pinned].flatMap(number))]));
  }
  calls.forEach((call, index) => {
    const [function_, file, line] = call.split(" ");
    parts.push(field(4, [...field(1, index + 1), ...field(4, [...field(1, index + 1), ...field(2, Number(line))])]));
    parts.push(field(5, [...field(1, index + 1), ...field(2, place(strings, function_)), ...field(4, place(strings, file))]));
  });
  parts.push(field(12, 2048), ...Object.entries(notes).map(([key, value]) => field(13, place(strings, `#snugalloc ${key}=${value}`))));
  writeFileSync(join(out, name), Buffer.from([...parts, ...strings.map((text) => field(6, [...Buffer.from(text)]))].flat()));
  return join(out, name);
}
