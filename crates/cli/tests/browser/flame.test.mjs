// The page of a profile.
import assert from "node:assert/strict";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { gunzipSync } from "node:zlib";
import { open, out } from "./pages.mjs";

const STORED = "crates/cli/tests/version-1/service.pb.gz";
const box = (page, name) => page.locator("#graph button", { hasText: name });
const width = async (page, name) => (await box(page, name).boundingBox()).width / (await page.locator("#graph").boundingBox()).width;

test("the graph zooms, searches and changes its measure, and the table follows", async () => {
  const { page, text, shoot } = await open("flame", 0, "view", STORED);
  const firstSite = () => page.locator("#sites tr").first().textContent();
  assert.match(await firstSite(), /3\.8 MiB4,000.*log_request.*service\.c:\d+/);
  const before = await width(page, "load_rows");
  assert.ok(Math.abs(before - 1664000 / (1664000 + 4032000)) < 0.01, `${before}`);
  await box(page, "load_rows").click();
  assert.ok((await width(page, "load_rows")) > 0.99 && (await box(page, "log_request").count()) === 0);
  assert.match(await text("detail"), /^1\.6 MiB \(29\.2%\) load_rows .*service\.c:\d+$/);
  await page.keyboard.press("Escape");
  assert.equal(await width(page, "load_rows"), before);

  // A caller and its callee both match, and their bytes count once.
  await page.fill("#search", "_REQUEST");
  assert.match(await text("found"), /^3\.8 MiB \(70\.7%\) found/);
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
      const { color, backgroundColor } = getComputedStyle(document.querySelector(selector));
      return [color, backgroundColor].map((color) => color.match(/\d+/g).slice(0, 3).map(Number));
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
