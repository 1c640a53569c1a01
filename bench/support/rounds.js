// Identical runs differ a lot on a shared machine, so every figure is a median of rounds that take turns.
import { parseArgs } from 'node:util';

/** Reads `--NAME VALUE` for each key of `defaults`. A number must be above zero. */
export function readArguments(args, defaults) {
  const options = Object.fromEntries(Object.keys(defaults).map((name) => [name, { type: 'string' }]));
  try {
    const given = Object.entries(parseArgs({ args, options }).values).map(([name, text]) => {
      if (typeof defaults[name] !== 'number') return [name, text];
      if (!(Number(text) > 0)) throw new Error(`--${name} takes a number above zero`);
      return [name, Number(text)];
    });
    return { ...defaults, ...Object.fromEntries(given) };
  } catch (error) {
    const usage = Object.entries(defaults).map(([name, value]) => `--${name} ${JSON.stringify(value)}`);
    console.error(`${error.message}\nThe arguments and their defaults: ${usage.join(' ')}`);
    process.exit(2);
  }
}

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/** Gives each contender's samples, in the contenders' order. Each round starts with another contender. */
export async function interleave(contenders, rounds, measure) {
  const samples = contenders.map(() => []);
  for (let round = 0; round < rounds; round++) {
    for (let turn = 0; turn < contenders.length; turn++) {
      const index = (round + turn) % contenders.length;
      samples[index].push(await measure(contenders[index]));
    }
  }
  return samples;
}

export function figure(value) {
  if (!Number.isFinite(value)) return '';
  return value.toLocaleString('en-US', value < 100 ? { maximumSignificantDigits: 3 } : { maximumFractionDigits: 0 });
}

/** The median, and the range. */
export function spread(values, unit = '') {
  return `${figure(median(values))}${unit} (${figure(Math.min(...values))} to ${figure(Math.max(...values))})`;
}

export function verdict(target, met) {
  return `${target}: ${met ? 'met' : 'MISSED'}`;
}

export function printTable(title, header, rows) {
  const widths = header.map((_, column) => Math.max(...[header, ...rows].map((row) => (row[column] ?? '').length)));
  const line = (row) => `| ${widths.map((width, column) => (row[column] ?? '').padEnd(width)).join(' | ')} |`;
  console.log([title, '', ...[header, widths.map((width) => '-'.repeat(width)), ...rows].map(line), ''].join('\n'));
}

/**
 * Compares the first contender with the others. A contender has a `name` and perhaps a `variant`; of those with one
 * name, the fastest counts. A sample is `{ perSecond, cpuUs, p99Us }`. `targets` holds the least ratio, by name.
 */
export function printComparison(title, contenders, samples, targets = {}) {
  const column = (index, field) => samples[index].map((sample) => sample[field]);
  const rate = (index) => median(column(index, 'perSecond'));
  const rows = contenders.flatMap(({ name, variant }, index) => {
    if (contenders.some((other, at) => other.name === name && rate(at) > rate(index))) return [];
    const ratios = samples[0].map((sample, round) => sample.perSecond / samples[index][round].perSecond);
    const row = [
      variant ? `${name}, ${variant}` : name,
      spread(column(index, 'perSecond')),
      figure(median(column(index, 'cpuUs'))),
      figure(median(column(index, 'p99Us'))),
      index === 0 ? '' : spread(ratios, '×'),
      name in targets ? verdict(`${targets[name]}×`, median(ratios) >= targets[name]) : '',
    ];
    return [row];
  });
  const header = ['Server', 'Requests a second', 'CPU µs each', 'p99 µs', 'Ratio, round by round', 'Target'];
  printTable(title, header, rows);
}
