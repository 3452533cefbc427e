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

export async function open(name, status, ...words) {
  const path = join(out, `${name}.html`);
  assert.equal(spawnSync(snug, [...words, "--html", path]).status, status);
  const page = await browser.newPage({ viewport: { width: 1000, height: 800 } });
  page.on("pageerror", (error) => problems.push(error.message));
  page.on("request", (request) => request.isNavigationRequest() || problems.push(request.url()));
  await page.goto(pathToFileURL(path).href);
  const frames = (count) => page.evaluate(async (count) => {
    while (count--) await new Promise(requestAnimationFrame);
  }, count);
  const text = (id) => frames(2).then(() => page.textContent(`#${id}`));
  const picture = (id) => page.evaluate((id) => document.getElementById(id).toDataURL(), id);
  const shoot = (suffix = "") =>
    page.waitForTimeout(500).then(() => page.screenshot({ path: join(out, `${name}${suffix}.png`), fullPage: true }));
  return { page, frames, text, picture, shoot };
}
