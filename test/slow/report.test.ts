import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { chromium } from 'playwright-core';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { generatedTrace, pagesTrace } from '../simulate/support.js';
import { hibachi, scratchFolder } from '../support/run.js';
import { describeWith, findTool } from '../support/tools.js';

/* global document, getComputedStyle */

/** Runs in the page. */
function findFaults() {
  const faults = [];
  const root = document.documentElement;
  if (root.scrollWidth > root.clientWidth) faults.push('the page scrolls sideways');
  const luminance = (colour) => {
    const [red, green, blue] = colour.match(/[\d.]+/g).map((part) => ((part / 255 + 0.055) / 1.055) ** 2.4);
    return 0.2126 * red + 0.7152 * green + 0.0722 * blue + 0.05;
  };
  const page = luminance(getComputedStyle(document.body).backgroundColor);
  const contrast = (colour) => Math.max(luminance(colour) / page, page / luminance(colour));
  if (contrast(getComputedStyle(document.body).color) < 7) faults.push('faint text');
  for (const plot of document.querySelectorAll('svg.plot')) {
    const name = plot.getAttribute('aria-label');
    const texts = [...plot.querySelectorAll('text')].filter((text) => text.textContent !== '');
    if (texts.some((text) => contrast(getComputedStyle(text).fill) < 4.5)) faults.push(`${name}: faint label`);
    if (texts.some((text) => text.getBoundingClientRect().height < 9)) faults.push(`${name}: tiny label`);
    const ticks = [...plot.querySelectorAll('[aria-label="x-axis tick label"] text:not([transform*=rotate])')];
    const boxes = ticks.map((tick) => tick.getBoundingClientRect());
    if (boxes.some((box, at) => at > 0 && box.left < boxes[at - 1].right)) faults.push(`${name}: ticks collide`);
    const axisTop = plot.querySelector('[aria-label="x-axis tick"]')?.getBoundingClientRect().top;
    const targets = texts.filter((text) => text.textContent.startsWith('target'));
    if (targets.some((text) => text.getBoundingClientRect().bottom > axisTop))
      faults.push(`${name}: label on the axis`);
    if (!plot.querySelector('title')) faults.push(`${name}: no marks`);
  }
  return { faults, dark: page < 0.2 };
}

describeWith(['chromium'], 'reports in Chromium', () => {
  let browser;
  beforeAll(async () => {
    browser = await chromium.launch({ executablePath: findTool('chromium') });
  });
  afterAll(() => browser?.close());

  /** Opens the command's report offline, and checks it in light, dark, narrow and print. */
  async function openReport(args) {
    const path = join(scratchFolder(), 'report.html');
    const { code, stderr, stdout } = await hibachi([...args, '--report', path]);
    expect(code, stderr).toBe(0);
    const page = await browser.newPage({ offline: true });
    const events = [];
    page.on('request', (request) => events.push(request.url()));
    page.on('console', (message) => events.push(message.text()));
    await page.goto(pathToFileURL(path).href);
    for (const [width, colorScheme, media] of [
      [340, 'light', 'screen'],
      [700, 'dark', 'print'],
      [1280, 'dark', 'screen'],
      [1280, 'light', 'screen'],
    ]) {
      await page.setViewportSize({ width, height: 800 });
      await page.emulateMedia({ colorScheme, media });
      const dark = colorScheme === 'dark' && media === 'screen';
      expect(await page.evaluate(findFaults), `${width} ${colorScheme} ${media}`).toEqual({ faults: [], dark });
    }
    expect(events).toEqual([pathToFileURL(path).href]);
    expect(await page.locator('body').innerHTML()).not.toMatch(/NaN|undefined|Infinity|null/);
    return { page, stdout };
  }

  it("has each of the paper's figures, with the values of the runs", async () => {
    const { page, stdout } = await openReport(['simulate', await generatedTrace(), '--cache', '256K,1M,4M', '--json']);
    const tags = await page.locator('figure:has(svg.plot) small').allTextContents();
    expect(tags).toEqual(expect.arrayContaining([2, 3, 4, 6, 7, 8, 9, 10, 11].map((number) => `figure ${number}`)));
    for (const name of ['Desired clean size over time', 'OBP over time']) {
      expect(await page.getByRole('img', { name }).count()).toBe(1);
    }
    const { runs } = JSON.parse(stdout);
    expect(runs).toHaveLength(15);
    const marks = await page.getByRole('img', { name: 'Write hit rate' }).locator('title').allTextContents();
    const shown = parseFloat(marks.find((mark) => mark.startsWith('hybrid-arc, 4M: ')).split(': ')[1]);
    expect(shown).toBeCloseTo(runs.at(-1).writeHitRate * 100, 0);
    expect(await page.locator('h3').allTextContents()).toContain('Where stripe loses');
  });

  it('draws one run, and many traces with no reads, no writes or one request', async () => {
    await openReport(['simulate', await generatedTrace(), '--policy', 'hybrid-lru', '--cache', '1M']);
    const traces = [pagesTrace('W1 W2 W1', 'w.csv'), pagesTrace('R1 R1', 'r.csv'), pagesTrace('W1', 'one.csv')];
    const { page } = await openReport(['simulate', ...traces, '--paper', '--dram', '8K,1M', '--nvram', '8K,64K,1M']);
    expect(await page.locator('.empty').allTextContents()).toContain('This trace has no reads.');
  });

  it("keeps the target's label off the axis when OBP starts decades above it", async () => {
    const writes = Array.from({ length: 900 }, (_, page) => `W${page}`).join(' ');
    await openReport(['simulate', pagesTrace(`${writes} R897 R898 R899`), '--policy', 'hibachi', '--cache', '1M']);
  });

  it("keeps users' text as text", async () => {
    const name = '"><img src=x>&amp;$&<script>';
    const policy = join(scratchFolder(), 'mine.mjs');
    const registry = pathToFileURL(join(import.meta.dirname, '..', '..', 'dist', 'src', 'policy', 'registry.js'));
    const policyName = `</title></svg>${name}`;
    writeFileSync(
      policy,
      `import { POLICIES } from '${registry}';\nexport default { ...POLICIES[0], name: ${JSON.stringify(policyName)} };`,
    );
    const traces = [pagesTrace('R1 R1 W1', `${name}.csv`), pagesTrace('R1 W2')];
    const { page } = await openReport(['simulate', ...traces, '--policy', `${policy},hybrid-lru`, '--cache', '1M']);
    expect(await page.locator('img, script').count()).toBe(0);
    expect(await page.locator('h3').allTextContents()).toContain(`${name}.csv`);
    const plot = page.getByRole('img', { name: `Read hit rate: ${name}.csv` });
    expect(await plot.locator('title').allTextContents()).toContain(`${policyName}: 50.0%`);
  });

  it('draws a live evaluation, and calls each figure emulated', async () => {
    const trace = pagesTrace('W1 W900 R1 R5000 R5000 W1');
    const { page } = await openReport([
      'evaluate',
      trace,
      '--target',
      'emulated',
      '--policy',
      'stripe',
      '--repeat',
      '2',
    ]);
    const tags = await page.locator('figure:has(svg.plot) small').allTextContents();
    expect(tags).toEqual(['emulated', 'emulated', 'emulated', 'emulated', 'modelled']);
  });

  it('draws a workload, and the frontier with the recommendation', async () => {
    const trace = await generatedTrace();
    const stats = await openReport(['trace', 'stats', trace]);
    expect(await stats.page.locator('svg.plot').count()).toBe(9);
    const { page } = await openReport(['advise', trace, '--target', '1.1x', '--policy', 'hibachi,hybrid-lru']);
    expect(await page.locator('svg.plot [aria-label=chosen]').count()).toBe(2);
  });
});
