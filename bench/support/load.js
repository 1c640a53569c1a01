// Load from inside the process, for what has no socket in front of it.
import { allocateAligned } from '../../dist/src/linux/aligned.js';
import { Random } from '../../dist/src/base/random.js';

const random = new Random(1);

/** Keeps `depth` calls of `request(offsetBytes, page)` in flight, at random pages of a range. */
export async function randomPages({ depth, seconds, rangeBytes, lengthBytes = 4096 }, request) {
  const latenciesMs = new Float64Array(2 ** 20);
  let requests = 0;
  const [startMs, startUsage] = [performance.now(), process.cpuUsage()];
  const stream = async (page) => {
    for (let sentMs = performance.now(); sentMs < startMs + 1000 * seconds;) {
      await request(lengthBytes * random.below(rangeBytes / lengthBytes), page);
      const doneMs = performance.now();
      latenciesMs[requests++ % latenciesMs.length] = doneMs - sentMs;
      sentMs = doneMs;
    }
  };
  await Promise.all(Array.from({ length: depth }, () => stream(allocateAligned(lengthBytes))));
  const [elapsedMs, { user, system }] = [performance.now() - startMs, process.cpuUsage(startUsage)];
  const sorted = latenciesMs.subarray(0, requests).sort();
  const percentileUs = (share) => 1000 * sorted[Math.floor(share * sorted.length)];
  return {
    requests,
    perSecond: (1000 * requests) / elapsedMs,
    cpuUs: (user + system) / requests,
    p50Us: percentileUs(0.5),
    p99Us: percentileUs(0.99),
  };
}

/** A page that was never written is read without asking the medium. */
export async function fill(device, rangeBytes) {
  const data = Buffer.alloc(2 ** 20, 1);
  for (let offsetBytes = 0; offsetBytes < rangeBytes; offsetBytes += data.length) await device.write(offsetBytes, data);
}
