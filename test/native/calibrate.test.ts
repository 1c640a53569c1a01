import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { adviseObp } from '../../src/store/calibrate/obp-advice.js';
import { planLayout } from '../../src/store/format/layout.js';
import { dirtyCache } from '../appliance/fixtures.js';
import { LOOP_NEEDS, loopDevice, sparseFile } from '../support/loop-device.js';
import { hibachi, scratchFolder } from '../support/run.js';
import { describeWith } from '../support/tools.js';

const MIB = 2 ** 20;
const BRIEFLY = ['--size', '8M', '--time', '10ms', '--rounds', '1', '--readers', '1'];

describe('the OBP advice', () => {
  const advise = (...rates) =>
    adviseObp(rates.map(([readBytesPerSecond, writeBytesPerSecond]) => ({ readBytesPerSecond, writeBytesPerSecond })));

  it('lets writes take a quarter of the device', () => {
    // Each write costs 4 reads, so 8 writes beside 96 reads take 32 of 128.
    expect(advise([1200, 0], [800, 100], [400, 200])).toEqual({ readsLostPerWrite: 4, obpPercent: 8 });
  });

  it('turns the gate off where writes cost nothing, and never shuts it for good', () => {
    expect(advise([1000, 0], [1010, 500])).toEqual({ readsLostPerWrite: 0, obpPercent: null });
    expect(advise([1000, 0], [1, 1]).obpPercent).toBe(1);
  });
});

describe('calibrate', () => {
  it.each([
    ['/var/tmp', 'direct'],
    ['/dev/shm', 'memory'],
  ])('measures beside a file in %s, and leaves no trace', async (parent, access) => {
    const folder = scratchFolder(parent);
    writeFileSync(join(folder, 'cache'), 'precious');
    const { stdout } = await hibachi(['calibrate', join(folder, 'cache'), ...BRIEFLY, '--writers', '3', '--json']);
    const result = JSON.parse(stdout);
    expect(result).toMatchObject({ access, areaBytes: 8 * MIB, readers: 1 });
    const seen = result.steps.map((step) => [step.writers, step.readBytesPerSecond > 0, step.writeBytesPerSecond > 0]);
    expect(seen).toEqual([0, 1, 2, 3].map((writers) => [writers, true, writers > 0]));
    expect(readdirSync(folder)).toEqual(['cache']);
    expect(readFileSync(join(folder, 'cache'), 'utf8')).toBe('precious');
  });
});

describeWith(LOOP_NEEDS, 'calibrate on a device', () => {
  it('writes nothing to one that is not a cache', async () => {
    const file = sparseFile(4 * MIB);
    const { code, stderr } = await hibachi(['calibrate', loopDevice(file).path, ...BRIEFLY]);
    expect([code, stderr]).toEqual([1, expect.stringContaining('not a Hibachi cache')]);
    expect(readFileSync(file).equals(Buffer.alloc(4 * MIB))).toBe(true);
  });

  it('writes to slots that hold nothing dirty, and nowhere else', async () => {
    const file = sparseFile(4 * MIB);
    const { path } = loopDevice(file);
    await dirtyCache({ cache: path });
    const { rings, slotsOffset } = planLayout(4 * MIB);
    const before = readFileSync(file);
    expect((await hibachi(['calibrate', path, ...BRIEFLY, '--writers', '1'])).stdout).toMatch(
      /Suggested: --obp (\d+|off)/,
    );
    const after = readFileSync(file);
    const isSame = (start, end) => after.subarray(start, end).equals(before.subarray(start, end));
    expect([isSame(rings.offset, slotsOffset), isSame(slotsOffset, 4 * MIB)]).toEqual([true, false]);
    expect((await hibachi(['check', path])).stdout).toBe('Checked 5 dirty pages: no data is damaged.\n');
  });
});
