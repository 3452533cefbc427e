// node firmware/wasm/test.mjs MODULE FIXED_MODULE OPT_LEVEL
// The second module is linked with 8 MiB of memory that cannot grow, and its heap is made by with_linked_memory().
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";

const PAGE = 65536;
const [growing, fixed] = process.argv.slice(2, 4).map((path) => new WebAssembly.Module(readFileSync(path)));
const favoursSize = process.argv[4] === "s";
const start = (module = growing) => new WebAssembly.Instance(module).exports;

test("a module that cannot grow has all of its linked memory", () => {
  const { resize, memory, free_blocks, __heap_base } = start(fixed);
  let buffers = 0;
  while (resize(buffers, PAGE) !== 0) buffers++;
  assert.ok(buffers >= (memory.buffer.byteLength - __heap_base.value) / PAGE - 2 && free_blocks() > 0);
});

test("by default the linked memory is left to std's System, which takes it without a check", () => {
  const { resize, memory, free_blocks, __heap_base } = start();
  const [base, end] = [__heap_base.value, memory.buffer.byteLength];
  const linked = () => new Uint8Array(memory.buffer, base, end - base);
  for (let buffer = 0; buffer < 100; buffer++) assert.ok(resize(buffer, 100) >= end);
  assert.ok(end - base > 8192 && linked().every((byte) => byte === 0));
  linked().fill(0xee);
  assert.ok(free_blocks() > 0);
});

test("the linked memory goes to one heap, and to none if somebody uses it", () => {
  const isLinked = (address) => address !== 0;
  const { resize, from_another_heap } = start(fixed);
  assert.deepEqual([from_another_heap(true), resize(0, 1), from_another_heap(false)].map(isLinked), [false, true, false]);

  const taken = start(fixed);
  const header = new Uint32Array(taken.memory.buffer, taken.__heap_base.value, 4);
  header[1] = 0x1001;
  assert.deepEqual([taken.from_another_heap(false), ...header], [0, 0, 0x1001, 0, 0]);
});

test("the index grows with the heap, unless the build favours size", () => {
  const { resize, memory, overhead, free_blocks } = start();
  resize(0, 1);
  const before = memory.buffer.byteLength;
  for (let buffer = 0; buffer < 40; buffer++) resize(buffer, 8 * buffer);
  for (let buffer = 0; buffer < 40; buffer += 2) resize(buffer, 0);
  assert.equal(memory.buffer.byteLength, before);
  resize(40, 1 << 20);
  assert.ok(free_blocks() > 5 && (overhead() < 2048) === favoursSize);
});

test("C code allocates from the heap", () => {
  const { check_c, free_blocks } = start();
  assert.deepEqual([check_c(), free_blocks() > 0], [0, true]);
});

test("one growth serves a request near a page's size, and a buffer grows in place", () => {
  for (const len of [PAGE - 4200, PAGE - 8, PAGE, PAGE + 1, 3 * PAGE]) {
    const { resize, memory, free_blocks } = start();
    const first = resize(0, PAGE);
    const [before, holes] = [memory.buffer.byteLength, free_blocks()];
    assert.equal(resize(0, PAGE + len), first);
    assert.ok(memory.buffer.byteLength - before <= 2 * PAGE + len + 4200);
    assert.equal(free_blocks(), holes);
  }
});

test("pages that the host adds are left alone", () => {
  const { resize, memory, free_blocks } = start();
  const bytes = (address, len) => new Uint8Array(memory.buffer, address, len);
  const [buffers, hosts] = [Array.from({ length: 50 }, () => ({ address: 0, len: 0 })), []];
  let seed = 1;
  const below = (bound) => (seed = (seed * 48271) % 2147483647) % bound;
  for (let round = 0; round < 3000; round++) {
    const [which, len] = [below(50), below(1 + round * 60)];
    const address = resize(which, len);
    assert.ok(address !== 0 && bytes(address, Math.min(len, buffers[which].len)).every((byte) => byte === which));
    bytes(address, len).fill(which);
    buffers[which] = { address, len };
    if (round % 200 === 0) {
      hosts.push(memory.grow(1) * PAGE);
      bytes(hosts.at(-1), PAGE).fill(0xee);
    }
    assert.ok(free_blocks() >= 0);
  }
  assert.ok(hosts.every((address) => bytes(address, PAGE).every((byte) => byte === 0xee)));
  assert.ok(memory.buffer.byteLength < 12 << 20);
});

test("when the memory cannot grow, a request fails and nothing is lost", () => {
  const { resize, memory, free_blocks } = start();
  const address = resize(0, 100);
  new Uint8Array(memory.buffer, address, 100).fill(7);
  memory.grow(65536 - 2 - memory.buffer.byteLength / PAGE);
  assert.equal(resize(0, 3 * PAGE), 0);
  assert.equal(resize(1, 2 ** 31 - 1), 0);
  assert.equal(new Uint8Array(memory.buffer, address, 100)[99], 7);
  assert.notEqual(resize(1, PAGE + 1000), 0, "the last pages of the address space are usable");
  assert.ok(free_blocks() > 0);
});
