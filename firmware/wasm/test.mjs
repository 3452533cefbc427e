// node firmware/wasm/test.mjs MODULE
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";

const PAGE = 65536;
const module = new WebAssembly.Module(readFileSync(process.argv[2]));
const start = () => new WebAssembly.Instance(module).exports;

test("one growth serves a request near a page's size, and a buffer grows in place", () => {
  for (const len of [PAGE - 4200, PAGE - 8, PAGE, PAGE + 1, 3 * PAGE]) {
    const { resize, memory, free_blocks } = start();
    const first = resize(0, 1);
    const before = memory.buffer.byteLength;
    assert.equal(resize(0, len), first);
    assert.ok(memory.buffer.byteLength - before <= len + PAGE + 4200);
    assert.equal(free_blocks(), 1);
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
