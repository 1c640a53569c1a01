// The live engine's segment store on generated table pages. It counts pages and reads, and times nothing.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { openBacking, reopenBacking } from '../../dist/src/backing/open.js';
import { Random } from '../../dist/src/base/random.js';
import { Engine } from '../../dist/src/engine/engine.js';
import { formatCache } from '../../dist/src/store/format/format.js';
import { openCacheDevice } from '../../dist/src/store/drivers/open-device.js';
import { figure, printTable } from '../support/rounds.js';
import { inLab, MEDIA, MIB } from '../support/servers.js';

const PAGE = 4096;
const PAGES = 8192;
const READS = 20_000;
const VARIANTS = [
  { compression: 'off', packing: 'aligned' },
  ...['zstd', 'dictionary'].flatMap((compression) =>
    ['aligned', 'packed'].map((packing) => ({ compression, packing })),
  ),
];

/** Rows of JSON with words from one vocabulary. Pages are from half full to full, as a B-tree's are. */
function tablePages() {
  const random = new Random(1);
  const word = () => String.fromCharCode(...Array.from({ length: 4 + random.below(8) }, () => 97 + random.below(26)));
  const words = Array.from({ length: 500 }, word);
  const phrase = (count) => Array.from({ length: count }, () => random.pick(words)).join(' ');
  const data = Buffer.alloc(PAGES * PAGE);
  for (let page = 0, id = 0; page < PAGES; page++) {
    const usedBytes = PAGE / 2 + random.below(PAGE / 2);
    let text = '';
    while (text.length < usedBytes) {
      text += JSON.stringify({ id: id++, owner: random.uint32(), title: phrase(2), body: phrase(8) });
    }
    data.write(text, page * PAGE, usedBytes, 'latin1');
  }
  return data;
}

async function measure(folder, data, variant) {
  const [image, cache] = ['image', 'cache'].map((name) => join(folder, name));
  writeFileSync(image, data);
  const driver = await openCacheDevice(cache, { createBytes: 8 * MIB, driver: 'mapped' });
  await formatCache(driver);
  const settings = { policy: 'mynvm', 'admission-list': 'off', ...variant };
  const engine = await Engine.open({ driver, openBacking: reopenBacking, dramBytes: 64 * PAGE, settings });
  try {
    await engine.attach(await openBacking(image), { name: 'bench' });
    const { device } = engine.exports.find('bench');
    const [random, page] = [new Random(2), Buffer.alloc(PAGE)];
    const readAtRandom = async () => {
      for (let done = 0; done < READS; done++) {
        const offset = PAGE * random.below(PAGES);
        await device.read(offset, page);
        if (!page.equals(data.subarray(offset, offset + PAGE))) throw new Error(`wrong bytes at ${offset}`);
      }
      return engine.status();
    };
    const before = await readAtRandom();
    let deviceReads = 0;
    const read = driver.read.bind(driver);
    driver.read = (offset, into) => (deviceReads++, read(offset, into));
    const after = await readAtRandom();
    const gained = (field) => after[field] - before[field];
    return [
      variant.compression,
      variant.packing,
      figure(gained('nvramBytesWritten') / gained('cleanAdmitted')),
      `${((100 * gained('readHits')) / READS).toFixed(1)}%`,
      (deviceReads / gained('nvramReadHits')).toFixed(2),
    ];
  } finally {
    await engine.close();
  }
}

export async function compression() {
  const data = tablePages();
  const rows = [];
  for (const variant of VARIANTS) rows.push(await inLab((lab) => measure(lab.folder(MEDIA.tmpfs), data, variant)));
  const header = ['Compression', 'Packing', 'NVRAM bytes a page', 'Read hits', 'Device reads a hit'];
  printTable('MyNVM: dictionary against none, aligned against packed', header, rows);
}
