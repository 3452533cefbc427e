// node firmware/with-libc/test.mjs WASI_MODULE EMSCRIPTEN_MODULE
// The first is linked with WASI's C library. For the second, this file stands in for Emscripten's sbrk.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";

const PAGE = 65536;
const [wasi, emscripten] = process.argv.slice(2, 4).map((path) => new WebAssembly.Module(readFileSync(path)));

test("on WASI, the C library's own allocations come from the heap", () => {
  // Each of the system's calls succeeds and writes nothing, so the environment is empty.
  const system = { wasi_snapshot_preview1: new Proxy({}, { get: () => () => 0 }) };
  const { atexit, newlocale, freelocale, take, used_blocks, memory } = new WebAssembly.Instance(wasi, system).exports;
  // It keeps 32 handlers without allocating.
  for (let handler = 0; handler < 33; handler++) assert.equal(atexit(0), 0);
  assert.equal(used_blocks(), 1);
  const [CTYPE_AND_TIME, name] = [1 | 4, take(8)];
  new Uint8Array(memory.buffer, name, 8).set(Buffer.from("en_GB\0"));
  const locale = newlocale(CTYPE_AND_TIME, name, 0);
  const before = used_blocks();
  freelocale(locale);
  assert.ok(before > 2 && used_blocks() === before - 1);
});

test("on Emscripten, every block lies in what sbrk gave to the heap", () => {
  const [LIMIT, ours] = [32 << 20, []];
  const sbrk = (increment) => {
    if (top + increment > LIMIT) return -1;
    memory.grow(Math.max(0, Math.ceil((top + increment - memory.buffer.byteLength) / PAGE)));
    return (top += increment) - increment;
  };
  const forHeap = (increment) => {
    const start = sbrk(increment);
    if (start === ours.at(-1)?.[1]) ours.at(-1)[1] = top;
    else if (start !== -1) ours.push([start, top]);
    return start;
  };
  const { take, used_blocks, memory, __heap_base } = new WebAssembly.Instance(emscripten, { env: { sbrk: forHeap } }).exports;
  let top = __heap_base.value;
  for (let round = 0; round < 100; round++) {
    const size = 1 + round * 2000;
    const block = take(size);
    assert.ok(ours.some(([start, end]) => start <= block && block + size <= end));
    // The C library's malloc takes its turn, and may leave the top at any multiple of 4.
    const len = round % 3 === 0 ? 4 * round : 0;
    const theirs = sbrk(len);
    new Uint8Array(memory.buffer, theirs, len).fill(0xee);
  }
  assert.deepEqual([take(LIMIT), used_blocks()], [0, 100]);
});
