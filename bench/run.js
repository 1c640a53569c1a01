// Runs the named benchmarks, or all that are not marked `long`. Each `NAME.bench.js` exports `summary` and `run(args)`.
import { readdirSync } from 'node:fs';
import { cpus, release, totalmem } from 'node:os';

const SUFFIX = '.bench.js';
const all = readdirSync(import.meta.dirname)
  .filter((file) => file.endsWith(SUFFIX))
  .map((file) => file.slice(0, -SUFFIX.length));
const [wanted, ...args] = process.argv.slice(2);

if (wanted !== undefined && !all.includes(wanted)) {
  console.error(`Usage: npm run bench [-- NAME [ARGUMENTS]]\nNames: ${all.join(', ')}`);
  process.exit(2);
}

const memory = `${Math.round(totalmem() / 2 ** 30)} GiB`;
console.log(`${cpus().length} × ${cpus()[0].model}, ${memory}, Linux ${release()}, Node ${process.version}`);
for (const name of wanted === undefined ? all : [wanted]) {
  const bench = await import(`./${name}${SUFFIX}`);
  console.log(`\n## ${name}: ${bench.summary}\n`);
  if (wanted === undefined && bench.long) console.log(`It takes long. Run it alone: npm run bench -- ${name}`);
  else await bench.run(args);
}
