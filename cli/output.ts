/** Results go to standard output; notes and progress go to standard error. */
import { SingleBar } from 'cli-progress';
import { messageOf, UsageError } from '../src/base/errors.js';
import { entryText, plain, SILENT_LOG, type Log } from '../src/base/log.js';

export { plain };

const PROGRESS_DELAY_MS = 1000;

export function print(text: string): void {
  process.stdout.write(`${text}\n`);
}

export function printJson(value: unknown): void {
  print(JSON.stringify(value, null, 2));
}

export function note(text: string): void {
  process.stderr.write(`${text}\n`);
}

/** For a command that ends by itself: warnings alone, as notes. Its errors reach the user in its result. */
export const COMMAND_LOG: Log = {
  ...SILENT_LOG,
  warn: (fields, message) => note(`hibachi: ${entryText(fields, message)}`),
};

/** Sets the exit code for a command's error, and has `say` tell the user of it. */
export function reportFailure(error: unknown, say: (text: string) => void = note): void {
  const detail = process.env.HIBACHI_DEBUG && error instanceof Error ? error.stack : messageOf(error);
  say(`hibachi: ${detail}`.split('\n').map(plain).join('\n'));
  process.exitCode = error instanceof UsageError ? 2 : 1;
}

/** Aligns columns: to the right where every cell below the first row starts with a digit. */
export function formatTable(rows: readonly (readonly string[])[]): string {
  const cells = rows.map((row) => row.map(plain));
  const columns = (cells[0] ?? []).map((_, column) => ({
    width: cells.reduce((widest, row) => Math.max(widest, row[column].length), 0),
    numeric: column > 0 && cells.slice(1).every((row) => /^(\d|-|$)/.test(row[column])),
  }));
  const pad = (cell: string, column: number): string =>
    columns[column].numeric ? cell.padStart(columns[column].width) : cell.padEnd(columns[column].width);
  return cells.map((row) => row.map(pad).join('  ').trimEnd()).join('\n');
}

export type ReportProgress = (fraction: number, detail?: string) => void;

/** Runs `work`, with a bar on a terminal once it has taken a second. */
export async function withProgress<T>(label: string, work: (report: ReportProgress) => Promise<T>): Promise<T> {
  if (!process.stderr.isTTY) return work(() => undefined);
  const format = '{label} {bar} {percentage}% {detail}';
  const bar = new SingleBar({ format, barsize: 24, clearOnComplete: true, linewrap: true, gracefulExit: false });
  const startMs = performance.now();
  let shown = false;
  try {
    return await work((fraction, detail = '') => {
      if (performance.now() - startMs < PROGRESS_DELAY_MS) return;
      if (!shown) bar.start(1, 0, { label: plain(label), detail: '' });
      shown = true;
      bar.update(Math.min(1, fraction), { detail: plain(detail) });
    });
  } finally {
    if (shown) bar.stop();
  }
}
