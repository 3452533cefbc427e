// node firmware/threads/test.mjs MODULE
import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { Worker, isMainThread, workerData } from "node:worker_threads";

const STACK = 128 * 1024;
const start = (module, memory) => new WebAssembly.Instance(module, { env: { memory } }).exports;

if (isMainThread) {
  test("threads share a heap", async () => {
    const module = new WebAssembly.Module(readFileSync(process.argv[2]));
    const memory = new WebAssembly.Memory({ initial: 32, maximum: 256, shared: true });
    const { churn } = start(module, memory);
    const threads = [1, 2, 3].map((mark) => new Worker(new URL(import.meta.url), { workerData: { module, memory, mark } }));
    assert.deepEqual(await Promise.all(threads.map((thread) => once(thread, "exit"))), [[0], [0], [0]]);
    assert.equal(churn(4, 100), 0);
  });
} else {
  const { module, memory, mark } = workerData;
  const { churn, __stack_pointer: stack } = start(module, memory);
  // Each takes a part of the main thread's stack.
  stack.value = mark * STACK;
  churn(mark, 1_000_000);
}
