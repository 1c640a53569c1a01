// `npm run docs`: writes the tables of settings and metrics into the docs, from the code. With --check, it changes
// nothing and fails if a table is out of date.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { METRICS } from '../dist/src/server/monitoring/metrics.js';
import { SERVE_SETTING_GROUPS } from '../dist/src/server/settings.js';

const capitalised = (text) => text[0].toUpperCase() + text.slice(1);
const row = (cells) => cells.map((cell) => cell.replaceAll('|', '\\|')).join(' | ');
// Prettier would pad every row to the longest, so that one new setting changed the whole table.
const table = (head, rows) =>
  ['<!-- prettier-ignore -->', row(head), row(head.map(() => '---')), ...rows.map(row)].join('\n');

/** A list of choices shows its default in bold; any other value is followed by it. */
function usage(key, { type, default: preset, repeats }) {
  const choices = type.placeholder.split('|');
  const value = choices.includes(preset)
    ? choices.map((choice) => (choice === preset ? `**${choice}**` : choice)).join('|')
    : `${type.placeholder}${repeats ? '…' : ''}${preset ? ` **${preset}**` : ''}`;
  return `\`${key}\` ${value}`;
}

function settingsTable(settings) {
  const inFile = Object.entries(settings).filter(([, { onlyAsFlag }]) => !onlyAsFlag);
  return table(
    ['Key', 'Meaning'],
    inFile.map(([key, setting]) => [usage(key, setting), capitalised(setting.help)]),
  );
}

const metricsTable = table(
  ['Metric', 'Meaning'],
  METRICS.map(([name, help, { labels }]) => [`\`${name}${labels.length > 0 ? `{${labels}}` : ''}\``, help]),
);

/** For each page, the table that stands under each heading. */
const PAGES = {
  'docs/configuration.md': Object.entries(SERVE_SETTING_GROUPS).map(([title, group]) => [title, settingsTable(group)]),
  'docs/monitoring.md': [['Metrics', metricsTable]],
};

function withTable(page, [heading, text]) {
  const place = new RegExp(`(^#+ ${heading}\\n(?:(?!#).*\\n)*?)<!-- prettier-ignore -->(?:\\n.+)*`, 'm');
  return place.test(page) ? page.replace(place, (_, before) => before + text) : `${page}\n## ${heading}\n\n${text}\n`;
}

for (const [name, tables] of Object.entries(PAGES)) {
  const path = join(import.meta.dirname, '..', name);
  const page = readFileSync(path, 'utf8');
  const wanted = tables.reduce(withTable, page);
  if (wanted === page) continue;
  if (process.argv.includes('--check')) {
    console.error(`${name} is out of date: run "npm run docs"`);
    process.exitCode = 1;
  } else writeFileSync(path, wanted);
}
