// The page of a replay or a snapshot.
import assert from "node:assert/strict";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { assertFigure, assertFitsNarrowWindow, cellsOf, open, out, shown, terminal } from "./pages.mjs";

test("the mouse and the keyboard step, scrub, play and pause", async () => {
  const name = join(out, "<img src=x onerror=alert(1)><!--<script>&amp;.trace");
  writeFileSync(name, "a 1 100 8\na 0xFFFFFFFFFFFFFFFF 200 8\na 3 50 8\nf 1\nf 0xFFFFFFFFFFFFFFFF\nr 3 20\n");
  const { page, frames, text, picture, shoot } = await open("small", 0, "play", name, "--heap", "1024");
  assert.equal(await text("name"), name);
  assert.match(await text("caption"), /^3 of 6, line 3/, "it opens at the peak");
  await page.keyboard.press("Home");
  await page.click("#forward");
  assert.equal(await text("caption"), "1 of 6, line 1: allocate 100 bytes for slot 1 (split)");
  await page.keyboard.press("End");
  await page.keyboard.press("ArrowLeft");
  assert.equal(await text("caption"), "5 of 6, line 5: free slot 0xffffffffffffffff (200 bytes) (merge)");
  assert.match(await text("totals"), /Heap of 1\.0 KiB\. Used: 52 B in 1 block\. Free: \d+ B in 2 blocks/);

  await page.click("#back");
  await frames(2);
  const before = await picture("map");
  await page.keyboard.press("ArrowRight");
  await frames(2);
  const moving = await picture("closeup");
  await page.waitForTimeout(600);
  assert.notEqual(await picture("closeup"), moving, "the merge is animated");
  assert.notEqual(await picture("map"), before);

  await page.hover("#map", { position: { x: 84 + 0.1 * 884, y: 3.5 * 36 } });
  assert.match(await text("tip"), /^used block of 52 bytes\noffset 380, header 4\nslot 3, 50 bytes asked for\nsince line 3\nuntil line 6$/);
  await shoot();
  await page.click("#chart", { position: { x: 84 + 884 / 2, y: 50 } });
  assert.match(await text("caption"), /^3 of 6/);
  await page.click("#scrub", { position: { x: 2, y: 8 } });
  assert.equal(await text("caption"), "0 of 6: the start");
  await page.click("#back");
  await page.keyboard.press("Space");
  await page.waitForFunction(() => /^[1-5] of 6/.test(document.getElementById("caption").textContent));
  await page.click("#play");
  const paused = await text("caption");
  await page.waitForTimeout(700);
  assert.deepEqual([await text("caption"), await text("play")], [paused, "Play"]);
});

/** The names of the legend's colours that the map has. */
const coloursOf = (page) => page.evaluate(() => {
  const map = document.getElementById("map");
  const pixels = new Uint32Array(map.getContext("2d").getImageData(84, 0, map.width - 84, map.height).data.buffer);
  const pen = new OffscreenCanvas(1, 1).getContext("2d");
  return ["used", "free", "records", "failed", "resized", "pin"].filter((name) => {
    pen.fillStyle = getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);
    pen.fillRect(0, 0, 1, 1);
    return pixels.includes(new Uint32Array(pen.getImageData(0, 0, 1, 1).data.buffer)[0]);
  }).join();
});

test("a replay that runs out opens at that moment, and marks the cause in the light and in the dark", async () => {
  const { page, frames, text, picture, shoot } = await open("failure", 1, "play", "samples/sensor.trace", "--heap", "4K");
  assert.match(await text("failures"), /^This replay ran out.*Line \d+ failed, .* fragmented.* pins the holes apart.*since line/);
  assert.match(await text("caption"), /^(\d+) of \1,/);
  assert.match(await page.innerText("#legend"), /failed request.*being resized.*in its way/s);
  assert.equal(await coloursOf(page), "used,free,records,failed,resized,pin");
  await shoot();
  const light = await picture("map");
  await page.emulateMedia({ colorScheme: "dark" });
  await frames(3);
  assert.notEqual(await picture("map"), light);
  assert.equal(await coloursOf(page), "used,free,records,failed,resized,pin");
  await shoot("-dark");
  await page.keyboard.press("Home");
  await frames(2);
  assert.equal(await coloursOf(page), "free,records");
  await page.click("#moment");
  assert.match(await text("caption"), /^(\d+) of \1,/);
});

test("a trace that is too long keeps the part around its peak, and says so", async () => {
  const [name, churn] = [join(out, "long.trace"), "a 1 8 8\nf 1\n"];
  writeFileSync(name, `${churn.repeat(500000)}a 2 3000000 8\nf 2\n${churn.repeat(200000)}`);
  const { page, text } = await open("long", 0, "play", name);
  assert.match(await text("notes"), /operations 250,002 to 1,250,001 of 1,400,002: the part around the peak/);
  assert.match(await text("caption"), /^1,000,001 of 1,400,002, line 1000001: allocate 2\.9 MiB/);
  await page.keyboard.press("Home");
  assert.match(await text("caption"), /^250,001 of 1,400,002: the earliest/);
});

test("so does one with a request that failed on the device", async () => {
  const { text } = await open("device", 0, "play", "crates/cli/tests/version-1/recorded.trace", "--heap", "1K");
  assert.match(await text("failures"), /^A request failed when the trace was recorded.*trace:6: .* full/);
  assert.match(await text("caption"), /^5 of 6, line 6/);
});

test("a snapshot has a map and no controls", async () => {
  const { page, text, shoot } = await open("snapshot", 0, "view", "crates/cli/tests/version-1/fixed.json");
  assert.match(await text("totals"), /Used: 300 B in 1 block/);
  assert.ok(await page.isHidden("#play"));
  await shoot();
});

/** Asserts that the page's totals are those of `heap`, which has the keys of `snug view --json`. */
async function assertTotals(text, heap) {
  const [, ...figures] = /^Heap of (.*)\. Used: (.*) in (.*) blocks?\. Free: (.*) in (.*) blocks?, the largest (.*)\.$/.exec(await text("totals"));
  const keys = ["heap_bytes", "used_bytes", "used_blocks", "free_bytes", "free_blocks", "largest_free_block"];
  keys.forEach((key, place) => assertFigure(figures[place], heap[key]));
}

const stored = (name) => `crates/cli/tests/version-1/${name}`;
const [FIXED, TWO] = [readFileSync(stored("fixed.json"), "utf8"), join(out, "two.log")];
writeFileSync(TWO, `${FIXED.replaceAll('"is_free":false', '"is_free":true')}boot\n${FIXED.replace('"is_consistent":true', '"is_consistent":false')}`);

for (const [file, warnings, slabs] of [[TWO, 3, 0], [stored("hosted.json"), 0, 1], [stored("cached.json.gz"), 0, 5], [stored("resident.json"), 0, 0]]) {
  test(`each figure and warning of a snapshot is the terminal's: ${file}`, async () => {
    const [{ page, text, shoot }, { json, ...people }] = [await open("compared", 0, "view", file), terminal("view", file)];
    await assertTotals(text, json);
    assert.deepEqual([json.warnings.length, json.slabs.length], [warnings, slabs]);
    assert.deepEqual([await page.locator("#notes p").allTextContents(), people.warnings], [json.warnings.map(shown), json.warnings]);
    const rows = json.slabs.map((it) => [it.block_size, it.slabs, it.used_blocks, it.cached_blocks, it.free_blocks].map((it) => it.toLocaleString("en")));
    assert.deepEqual((await cellsOf(page, "#tables tbody tr")).map((row) => row.slice(0, 5)), rows);
    assert.ok(people.text.replaceAll("\n", " ").includes(await text("summary")));
    if (slabs === 5) {
      assert.match(await text("summary"), /13 blocks in threads' caches.* 671744 bytes/);
      assert.match(await text("shown"), /^Showing 1\.0 MiB from offset 0/, "the map is not bare");
      await shoot("-slabs");
    }
  });
}

test("each figure and warning of a replay is the terminal's, and both failures are steps", async () => {
  const [name, lines] = [join(out, "both.trace"), readFileSync("samples/sensor.trace", "utf8").split("\n")];
  writeFileSync(name, lines.toSpliced(59, 0, "# failed 3500 8", "INFO ready").join("\n"));
  const words = ["play", name, "--heap", "4K", "--from", "10"];
  const [{ page, text, shoot }, { json, text: listed }] = [await open("both", 1, ...words), terminal(...words)];
  assert.deepEqual(await page.locator("#notes p").allTextContents(), json.notes.map(shown));
  assert.match(json.notes[0], /skipped 1 line in all/);
  const heaps = [...listed.matchAll(/used (\d+) bytes in (\d+) blocks\nfree (\d+) bytes in (\d+) blocks, largest (\d+)/g)];
  for (const [place, failure] of [json.recorded_failure, json.failure].entries()) {
    const box = page.locator("#failures div").nth(place);
    assert.match(await box.textContent(), [/^A request failed when the trace was recorded/, /^This replay ran out of memory/][place]);
    const said = await box.locator("p").allTextContents();
    assert.ok(said.every((line) => listed.includes(line)) && said.includes(`The heap was ${failure.verdict}: ${failure.reason}.`), `${said}`);
    assert.equal(await box.locator("li").count(), failure.pins.length);
    await box.locator("button").click();
    assert.match(await text("caption"), new RegExp(`line ${failure.line}: .*failed`));
    const [, used_bytes, used_blocks, free_bytes, free_blocks, largest_free_block] = heaps[place];
    await assertTotals(text, { heap_bytes: json.heap_bytes, used_bytes, used_blocks, free_bytes, free_blocks, largest_free_block });
  }
  const rows = await cellsOf(page, "#tables tbody tr");
  const groups = [...json.growth.groups.map((it) => [it.grew_bytes, it.grew_blocks, it.bytes]), ...json.groups.map((it) => [it.bytes, it.blocks, it.first_line])];
  assert.equal(rows.length, groups.length);
  groups.forEach((figures, row) => figures.forEach((figure, column) => assertFigure(rows[row][column], figure)));

  // The last row of the map is at the foot of the window.
  await assertFitsNarrowWindow(page);
  await page.$eval("#map", (map) => map.scrollIntoView({ block: "end" }));
  await page.mouse.move(330, 590);
  const tip = await page.locator("#tip").boundingBox();
  assert.ok(tip.x >= 0 && tip.x + tip.width <= 400 && tip.y + tip.height <= 600, JSON.stringify(tip));
  await shoot("-narrow");
});

test("the wheel and the keys zoom down to one outlined block, and Back undoes that", async () => {
  const name = join(out, "small-blocks.trace");
  writeFileSync(name, Array.from({ length: 40000 }, (_, slot) => `a ${slot} 20 8\n`).join(""));
  const { page, text, shoot } = await open("zoom", 0, "play", name, "--heap", "1M");
  const outlined = () => page.evaluate(() => {
    const map = document.getElementById("map");
    return new Uint32Array(map.getContext("2d").getImageData(0, 0, map.width, map.height).data.buffer).filter((it) => it === 0xff00d4ff).length;
  });
  await page.hover("#map", { position: { x: 500, y: 100 } });
  const pointed = await text("chosen");
  for (let notch = 0; notch < 15; notch++) await page.mouse.wheel(0, -100);
  assert.match(await text("shown"), /^Showing 128 B/);
  assert.ok((await text("chosen")) === pointed && (await outlined()) > 3000, pointed);
  await shoot();
  await page.keyboard.press("n");
  const slotOf = (description) => Number(/slot (\d+),/.exec(description)[1]);
  assert.equal(slotOf(await text("chosen")), slotOf(pointed) + 1);
  for (let steps = 0; steps < 15 && (await text("shown")) !== ""; steps++) await page.goBack();
  assert.deepEqual([await text("shown"), await text("name")], ["", name]);

  await page.reload();
  await text("shown");
  for (let press = 0; press < 15; press++) await page.keyboard.press("+");
  assert.ok(slotOf(await text("chosen")) === 39999 && (await outlined()) > 3000);
  await page.keyboard.press("0");
  assert.equal(await text("shown"), "");
});

test("a process's snapshot shows what is resident, and why", async () => {
  const { page, text, shoot } = await open("resident", 0, "view", "crates/cli/tests/version-1/resident.json");
  assert.match(await text("resident"), /KiB resident.* live .* pinned /);
  assert.ok((await page.locator("#cells [title*=pinned]").count()) > 2);
  await shoot();
});

test("the largest trace plays to its end", async () => {
  const { page, frames, text, shoot } = await open("largest", 0, "play", "compare/traces/index.trace.gz");
  await page.click("#chart", { position: { x: 600, y: 50 } });
  await page.click("#play");
  const start = performance.now();
  await frames(120);
  console.log(`${(120000 / (performance.now() - start)).toFixed(0)} frames a second`);
  await page.click("#play");
  await shoot();
  await page.selectOption("#speed", "50000");
  await page.click("#play");
  await page.waitForFunction(() => document.getElementById("play").textContent === "Play");
  assert.match(await text("caption"), /^150,000 of 150,000/);
});
