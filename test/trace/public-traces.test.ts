import { join } from 'node:path';
import { expect, it } from 'vitest';
import { analyseTrace } from '../../replay/stats/stats.js';
import { openTrace } from '../../replay/trace/read/open.js';
import { describeWith, TRACES } from '../support/tools.js';

const statsOf = async (file, options) => analyseTrace(await openTrace(join(TRACES, file), options));

describeWith(['HIBACHI_TRACES'], 'public traces', () => {
  // The counts come from a separate reader.
  it.each([
    ['hm_0_head20560.csv', 'msr', 16344, 4216, 46564, 7672, 28857],
    ['rsrch_1.csv', 'msr', 42, 13738, 162, 42251, 28775],
    ['src1_0_head10000.csv', 'msr', 0, 10000, 0, 17046, 12664],
    ['wdev_1.csv', 'msr', 0, 1055, 0, 1354, 369],
    ['wdev_3.csv', 'msr', 11, 671, 185, 1401, 316],
    ['web_0to3_mixed4000.csv', 'msr', 1088, 2912, 28107, 10808, 32828],
    ['cloudPhysicsIO.csv', 'cloudphysics', 46974, 66898, 485700, 656169, 269210],
    ['cloudPhysicsIO.vscsi', 'vscsi', 46974, 66898, 485700, 656169, 269210],
    ['prxy_0_head20000.csv', 'msr', 336, 19664, 1695, 24312, 2980],
    ['systor17_sample.csv', 'systor', 826, 173, 9631, 835, 9831],
    ['blkparse_ext4.txt', 'blkparse', 9039, 848, 255768, 61510, 317163],
    ['blkparse_ycsb_ssdtrace.txt', 'blkparse', 1694, 0, 48347, 0, 48347],
    ['fiu_cheetah.blkparse', 'fiu', 8896, 1102, 8896, 1102, 9202],
    ['fio_v2.iolog', 'fio', 0, 9441, 0, 9441, 9162],
    ['fio_v3_t0038.iolog', 'fio', 0, 10, 0, 10, 10],
    ['websearch_head.disksim', 'disksim', 24779, 4, 93304, 8, 93029],
  ])('%s', async (file, format, reads, writes, pageReads, pageWrites, uniquePages) => {
    const counts = { format, requests: reads + writes, reads, writes, pageReads, pageWrites, uniquePages };
    expect(await statsOf(file)).toMatchObject(counts);
  });

  it('refuses the one that a spreadsheet damaged, or counts its 86 bad lines', async () => {
    await expect(statsOf('web_3_excel_damaged.tsv')).rejects.toThrow(/line 2: the offset .* spreadsheet/);
    expect((await statsOf('web_3_excel_damaged.tsv', { skipBadLines: true })).skippedLines).toBe(86);
  });

  it('counts Q events on request', async () => {
    expect((await statsOf('blkparse_ycsb_ssdtrace.txt', { event: 'Q' })).reads).toBe(1695);
  });
});
