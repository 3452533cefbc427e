// The page of a profile.
import assert from "node:assert/strict";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { gunzipSync } from "node:zlib";
import { assertFigure, assertFitsNarrowWindow, cellsOf, open, out, shown, terminal } from "./pages.mjs";
import { profile } from "./profiles.mjs";

const STORED = "crates/cli/tests/version-1/service.pb.gz";
const box = (page, name) => page.locator("#graph button", { hasText: name });
const width = async (page, name) => (await box(page, name).boundingBox()).width / (await page.locator("#graph").boundingBox()).width;

const MIB = 2 ** 20;
const focused = (page) => page.evaluate(() => document.activeElement.textContent);
const RUNTIME = Array.from({ length: 36 }, (_, depth) => `tokio::step${depth} /me/.cargo/registry/src/x/tokio/lib.rs ${depth + 1}`);
/** A service whose samples explain a sixth of its pins, and that has written half of its blocks. 1,280 bytes are a tie to round. */
const service = (name, leak, notes) => profile(name, [
  [leak, 0, ...RUNTIME, "serve a.c 6", "remember a.c 20"],
  [2 * MIB, 3 * MIB, ...RUNTIME, "serve a.c 64", "load a.c 30"],
  [MIB * MIB / leak, MIB, ...RUNTIME, "serve a.c 640", "a_function_with_a_name_that_is_much_longer_than_a_narrow_window_is_wide a.c 40"],
  [1280, 0, ...RUNTIME, "serve a.c 7", "tiny a.c 50"],
], notes);
const RESIDENT = { live_bytes: 33 * MIB, rounding_bytes: 1280, cached_bytes: 0, idle_bytes: 0, pinned_bytes: 25 * MIB, record_bytes: MIB };
const heap = (process) => ({ process, started: 5, first_started: 5, run: 9 });
const SERVICE = service("service.pb", 64 * MIB, { ...RESIDENT, ...heap(1) });
const EARLIER = service("earlier.pb", 16 * MIB, { ...RESIDENT, ...heap(1) });
const WORKER = service("worker.pb", 8 * MIB, heap(2));
const PEAK = service("peak.pb", 4 * MIB, { peak: 1 });

for (const [name, files] of Object.entries({
  "a profile of the first version": [STORED],
  "one whose samples explain few pins": [SERVICE],
  "one of the peak": [profile("no-pins.pb", [[MIB, 0, "main a.c 1"]], { peak: 1, lost: 1 })],
  "a sum": [SERVICE, WORKER],
  "a difference": [EARLIER, SERVICE],
  "a difference across a restart": [PEAK, SERVICE],
})) {
  test(`each figure and warning is the terminal's: ${name}`, async () => {
    const { page, text } = await open("compared", 0, "view", ...files);
    assert.deepEqual(terminal("view", ...files).json, terminal("top", ...files).json);
    for (const by of ["live", "allocated", "pinned"]) {
      const { json, text: listed, warnings } = terminal("top", ...files, "--by", by, "--all");
      await page.selectOption("#measure", `${by[0].toUpperCase()}${by.slice(1)} bytes`);
      assert.deepEqual([await page.locator("#notes p").allTextContents(), warnings], [json.warnings.map(shown), json.warnings]);
      const [rows, key] = [await cellsOf(page, "#sites tr"), `${by}_bytes`];
      assert.deepEqual(rows.map((row) => row.at(-1)), json.sites.map(({ calls: [call] }) => call.function + call.place));
      json.sites.forEach((site, place) => {
        const row = rows[place];
        const figures = json.before
          ? [site.grew_bytes, site.live_blocks - site.before.live_blocks, site.before[key], site[key]]
          : [null, site.live_bytes, site.live_blocks, site.allocated_bytes, row[4] === "–" && !json.resident ? null : site.pinned_bytes];
        figures.forEach((figure, column) => figure === null || assertFigure(row[column], figure));
        // The terminal has the same digits, and the same share.
        const start = json.before ? row[0] : `${row[{ live: 1, allocated: 3, pinned: 4 }[by]]} ${row[0]}`;
        assert.ok(listed.split("\n").some((line) => line.trim().replace(/ +/g, " ").startsWith(start) && line.includes(site.calls[0].function)), start);
      });
      if (json.sites.length > 0) {
        const root = await box(page, /^all$/).getAttribute("title");
        assertFigure(root.split(" (")[0], json[key] - (json.before?.[key] ?? 0));
      }
    }
    const { json, text: listed } = terminal("top", ...files);
    assert.ok(listed.includes(await page.locator("#summary p").first().textContent()));
    const parts = json.before || !json.resident ? [] : Object.keys(RESIDENT).map((key) => json.resident[key]);
    const legend = await page.locator("#resident b").allTextContents();
    assert.equal(legend.length, parts.length);
    legend.forEach((entry, part) => assertFigure(/ (\S+ \S+) \(/.exec(entry)[1], parts[part]));
    for (const note of await page.locator("#resident p").allTextContents()) assert.ok(shown(listed).includes(note), note);
    assert.doesNotMatch(await text("detail"), /NaN|undefined/);
  });
}

test("a line is found alone, pins are shares of the whole, and the two figures for live are explained", async () => {
  const { page, text, shoot } = await open("service", 0, "view", SERVICE);
  assert.ok((await box(page, "remember").boundingBox()).y < 600, "the user's code is on the first screen");
  assert.match(await text("resident"), /Live is 33\.0 MiB here, and 66\.0 MiB at the sites: .* never written/);
  await page.fill("#search", "a.c:64");
  assert.equal(await text("found"), "2.0 MiB (3%) found");
  assert.deepEqual(await page.locator("#sites button").allTextContents(), ["load"]);
  await page.fill("#search", "step17");
  assert.deepEqual(await page.locator("#graph .found").allTextContents(), ["tokio::step0 …"]);
  await page.fill("#search", "zzz");
  assert.deepEqual([await text("found"), await page.locator("#sites tr").count()], ["Nothing found", 0]);
  await page.fill("#search", "");
  await page.uncheck("#fold");
  assert.equal(await box(page, "tokio::").count(), 36);
  await page.check("#fold");
  await page.selectOption("#measure", "Pinned bytes");
  assert.equal((await cellsOf(page, "#sites tr"))[0][0], "12%");
  assert.ok(Math.abs((await width(page, "load")) - 0.12) < 0.005);
  await assertFitsNarrowWindow(page);
  await shoot("-narrow");
});

test("a site is brought into view, the keys move, and Back undoes a zoom", async () => {
  const { page } = await open("keys", 0, "view", SERVICE);
  await box(page, "remember").click();
  await page.locator("#sites button", { hasText: "tiny" }).click();
  assert.deepEqual([await focused(page), await page.locator("#graph .found").allTextContents()], ["tiny", ["tiny"]]);
  await page.goBack();
  assert.ok((await width(page, "remember")) > 0.99);
  await page.goBack();
  assert.equal(await box(page, "load").count(), 1);

  await page.fill("#search", "remember");
  const path = [];
  for (const key of ["Enter", "ArrowRight", "ArrowUp", "ArrowDown", "ArrowLeft"]) {
    await page.keyboard.press(key);
    path.push(await focused(page));
  }
  assert.deepEqual(path, ["remember", "load", "serve", "remember", "remember"]);
  await page.keyboard.press("Enter");
  assert.equal(await box(page, "load").count(), 0);
});

test("a difference is as wide as what grew", async () => {
  const { page, shoot } = await open("growth", 0, "view", SERVICE, "--since", EARLIER);
  assert.deepEqual(await page.locator("#graph .yours").allTextContents(), ["serve", "remember"]);
  assert.equal(await box(page, "remember").getAttribute("title"), "+48.0 MiB (16.0 MiB to 64.0 MiB) remember a.c:20");
  await shoot();
});

test("the graph zooms, searches and changes its measure, and the table follows", async () => {
  const { page, text, shoot } = await open("flame", 0, "view", STORED);
  const firstSite = () => page.locator("#sites tr").first().textContent();
  assert.match(await firstSite(), /3\.8 MiB4,000.*log_request.*service\.c:\d+/);
  const before = await width(page, "load_rows");
  assert.ok(Math.abs(before - 1664000 / (1664000 + 4032000)) < 0.01, `${before}`);
  await box(page, "load_rows").click();
  assert.ok((await width(page, "load_rows")) > 0.99 && (await box(page, "log_request").count()) === 0);
  assert.match(await text("detail"), /^1\.6 MiB \(29%\) load_rows .*service\.c:\d+$/);
  await page.keyboard.press("Escape");
  assert.equal(await width(page, "load_rows"), before);

  // A caller and its callee both match, and their bytes count once.
  await page.fill("#search", "_REQUEST");
  assert.match(await text("found"), /^3\.8 MiB \(71%\) found/);
  assert.deepEqual(await page.locator("#graph .found").allTextContents(), ["handle_request", "log_request"]);
  assert.equal(await page.locator("#sites tr").count(), 1);
  await shoot("-light");

  await page.fill("#search", "");
  await page.selectOption("#measure", "Pinned bytes");
  assert.match(await firstSite(), /load_rows/);
  assert.ok((await width(page, "load_rows")) > 0.99);
  await page.check("#only-yours");
  assert.deepEqual(await page.locator("#graph .library").allTextContents(), ["all"]);
});

test("it can be read in light and in dark", async () => {
  const { page, shoot } = await open("flame", 0, "view", STORED);
  await page.click("#sites button");
  const pages = [];
  for (const colorScheme of ["light", "dark"]) {
    await page.emulateMedia({ colorScheme });
    const colors = await page.evaluate(() => ["body", "#graph .yours", "#graph .library", "#graph .found"].map((selector) => {
      const { color, backgroundColor, backgroundImage } = getComputedStyle(document.querySelector(selector));
      return [color, backgroundImage === "none" ? backgroundColor : /rgb\(.*?\)/.exec(backgroundImage)[0]].map((color) => color.match(/\d+/g).slice(0, 3).map(Number));
    }));
    const light = (color) => 0.05 + [0.2126, 0.7152, 0.0722].reduce((sum, weight, part) => sum + weight * (color[part] / 255) ** 2.2, 0);
    for (const [text, ground] of colors.map((pair) => pair.map(light))) {
      assert.ok(Math.max(text / ground, ground / text) > 4.5, `${colorScheme}: ${colors.join(" ")}`);
    }
    pages.push(light(colors[0][1]));
  }
  assert.ok(pages[0] > 0.9 && pages[1] < 0.1);
  await shoot("-dark");
});

test("names stay text", async () => {
  const [path, bytes] = [join(out, "<b>markup.pb"), gunzipSync(readFileSync(STORED)).toString("latin1")];
  // Each has the length of the name that it replaces.
  writeFileSync(path, bytes.replace("handle_request", "</script><img>").replace("log_request", "<!--<b>&lt;"), "latin1");
  const { page, text } = await open("markup", 0, "view", path);
  assert.equal(await text("name"), path);
  assert.equal(await page.locator("#sites button").first().textContent(), "<!--<b>&lt;");
  assert.equal(await box(page, "</script><img>").count(), 1);
  assert.equal(await page.locator("img, #graph b, #sites b, h1 b").count(), 0);
});
