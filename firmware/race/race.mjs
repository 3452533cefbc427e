// node firmware/race/race.mjs FOLDER ALLOCATOR...
// The folder has baseline.wasm, and a module for each allocator. Ratios are the first allocator's to each.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";

const WORKLOADS = ["strings", "map", "trees", "buffers", "messages"];
const [ROUNDS, STEPS] = [60, 5_000];
const [folder, ...names] = process.argv.slice(2);
const read = (name) => readFileSync(`${folder}/${name}.wasm`);
const modules = names.map((name) => new WebAssembly.Module(read(name)));
const print = (label, cells) => console.log(label.padEnd(24) + cells.map((cell) => `${cell}`.padStart(11)).join(""));

/** Each allocator's least time in interleaved rounds, and its memory in the end. */
function race(workload, heap) {
  const instances = modules.map((module) => new WebAssembly.Instance(module).exports);
  const [times, sums] = [names.map(() => Infinity), new Set()];
  for (let round = 0; round < ROUNDS; round++) {
    instances.forEach(({ run }, column) => {
      const start = performance.now();
      sums.add(run(workload, heap, STEPS));
      times[column] = Math.min(times[column], performance.now() - start);
    });
  }
  assert.equal(sums.size, 1, "the allocators' checksums differ");
  return { times, bytes: instances.map(({ memory }) => memory.buffer.byteLength) };
}

print("ms", names);
const rows = [64, 4096].flatMap((kibibytes) =>
  WORKLOADS.map((name, workload) => {
    const row = race(workload, kibibytes << 10);
    print(`${name}, ${kibibytes} KiB`, row.times.map((time) => time.toFixed(2)));
    return row;
  }),
);
for (const [label, key] of [["time", "times"], ["memory", "bytes"]]) {
  const ratio = (column) => rows.reduce((product, row) => (product * row[key][0]) / row[key][column], 1);
  print(`${label}, ${names[0]} ÷`, names.map((_, column) => (ratio(column) ** (1 / rows.length)).toFixed(3)));
}
print("code, bytes", names.map((name) => read(name).length - read("baseline").length));
