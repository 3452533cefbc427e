// What the tests of the pages share. Each runs as `node NAME.test.mjs SNUG OUT`: it drives the pages that SNUG writes, and
// leaves them and their screenshots in OUT.
import assert from "node:assert/strict";
import { execFileSync, spawnSync } from "node:child_process";
import { join, resolve } from "node:path";
import { after } from "node:test";
import { pathToFileURL } from "node:url";
import { chromium } from "playwright-core";

export const [snug, out] = process.argv.slice(2).map((path) => resolve(path));
const browser = await chromium.launch({
  executablePath: process.env.CHROMIUM ?? execFileSync("sh", ["-c", "command -v chromium"]).toString().trim(),
  args: ["--disable-gpu", "--disable-quic"],
});
const problems = [];
after(async () => {
  await browser.close();
  assert.deepEqual(problems, []);
});

/** What the terminal has for these arguments: the JSON, and the text and the warnings for people. */
export function terminal(...words) {
  const [json, text] = [["--json"], []].map((flags) => spawnSync(snug, [...words, ...flags], { encoding: "utf8", maxBuffer: 1 << 28 }));
  return { json: JSON.parse(json.stdout), text: text.stdout, warnings: text.stderr.split("\n").filter(Boolean) };
}

/** A message as a page shows it, with no backticks. */
export const shown = (message) => message.replaceAll("`", "");

/** Asserts that a page's `text`, such as "1.5 MiB" or "+1,200", is `number` as nearly as its digits can say. */
export function assertFigure(text, number) {
  const [, digits, unit] = /^([+-]?[\d,.]+)(?: (B|KiB|MiB|GiB))?$/.exec(text) ?? assert.fail(`${text} is no figure`);
  const scale = 1024 ** ["B", "KiB", "MiB", "GiB"].indexOf(unit ?? "B");
  assert.ok(Math.abs(digits.replaceAll(",", "") * scale - number) <= (scale > 1 ? 0.0501 * scale : 0), `${text} is not ${number}`);
}

/** The texts of the cells in each of the rows that `selector` finds. */
export const cellsOf = (page, selector) => page.$$eval(selector, (rows) => rows.map((row) => [...row.cells].map((cell) => cell.textContent)));

/** Asserts that nothing is wider than a window of 400 pixels, and that no cell with a name runs down the page. */
export async function assertFitsNarrowWindow(page) {
  await page.setViewportSize({ width: 400, height: 600 });
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 400);
  const widths = await page.$$eval("td:last-child:not(:empty)", (cells) => cells.map((cell) => cell.offsetWidth));
  assert.ok(widths.every((width) => width > 300), `${widths}`);
}

export async function open(name, status, ...words) {
  const path = join(out, `${name}.html`);
  assert.equal(spawnSync(snug, [...words, "--html", path]).status, status);
  const page = await browser.newPage({ viewport: { width: 1000, height: 800 } });
  page.on("pageerror", (error) => problems.push(error.message));
  page.on("request", (request) => request.isNavigationRequest() || problems.push(request.url()));
  await page.goto(pathToFileURL(path).href);
  assert.doesNotMatch(await page.innerText("body"), /`|\(s\)|(?<![\d,])1 (block|byte|site|slab)s/);
  const frames = (count) => page.evaluate(async (count) => {
    while (count--) await new Promise(requestAnimationFrame);
  }, count);
  const text = (id) => frames(2).then(() => page.textContent(`#${id}`));
  const picture = (id) => page.evaluate((id) => document.getElementById(id).toDataURL(), id);
  const shoot = (suffix = "") =>
    page.waitForTimeout(500).then(() => page.screenshot({ path: join(out, `${name}${suffix}.png`), fullPage: true }));
  return { page, frames, text, picture, shoot };
}
