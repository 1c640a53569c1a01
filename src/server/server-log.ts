import { entryText, type Log } from '../base/log.js';
import type { LineWriter } from './line-writer.js';

export const LOG_LEVELS = ['debug', 'info', 'warn', 'error'] as const;
export const LOG_FORMATS = ['auto', 'text', 'json'] as const;

type Level = (typeof LOG_LEVELS)[number];

export interface ServerLog extends Log {
  /** The least that is logged. */
  level: string;
}

/** Lines to read on a terminal, one JSON object a line anywhere else. */
export async function createLog(
  output: Pick<LineWriter, 'writeLine' | 'isTerminal'>,
  level: Level,
  format: (typeof LOG_FORMATS)[number],
): Promise<ServerLog> {
  // Commands that only read the table of settings need not load it.
  const { pino } = await import('pino');
  const readable = format === 'text' || (format === 'auto' && output.isTerminal);
  let droppedLines = 0;
  const write = (json: string): void => {
    droppedLines = output.writeLine(readable ? asText(json) : json.trimEnd()) ? 0 : droppedLines + 1;
  };
  const log: ServerLog = pino(
    {
      level,
      base: { pid: process.pid },
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (label) => ({ level: label }) },
      mixin: () => (droppedLines > 0 ? { droppedLines } : {}),
    },
    { write },
  );
  return log;
}

function asText(json: string): string {
  const { time, level, msg, ...fields } = JSON.parse(json) as { time: string; level: Level; msg: string };
  const clock = new Date(time).toTimeString().slice(0, 8);
  return `${clock} ${level.padEnd(5)} ${entryText({ ...fields, pid: undefined }, msg)}`;
}
