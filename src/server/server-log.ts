import { pino, destination } from 'pino';
import { SILENT_LOG, type Log } from '../base/log.js';
import { note, plain } from '../../cli/output.js';

export const LOG_LEVELS = ['debug', 'info', 'warn', 'error'] as const;
export const LOG_FORMATS = ['auto', 'text', 'json'] as const;

/** A reader of standard error that stalls must not stall the hosts: past this backlog, lines are dropped. */
const MAX_BACKLOG_BYTES = 1024 * 1024;
const CLOSE_TIMEOUT_MS = 1000;

export interface ServerLog extends Log {
  /** Waits a moment for the last lines to be written. */
  close(): Promise<void>;
}

const warn: Log['warn'] = (fields, message) => note(`hibachi: ${withFields(message, fields)}`);

/** For a command that ends by itself: warnings alone, as notes. Its errors reach the user in its result. */
export const COMMAND_LOG: Log = { ...SILENT_LOG, warn };

/** Logs to standard error: lines to read on a terminal, one JSON object a line anywhere else. */
export function createLog(level: (typeof LOG_LEVELS)[number], format: (typeof LOG_FORMATS)[number]): ServerLog {
  const stream = destination({ fd: 2, sync: false, maxLength: MAX_BACKLOG_BYTES });
  let open = true;
  stream.on('error', () => undefined);
  const readable = format === 'text' || (format === 'auto' && process.stderr.isTTY);
  const logger = pino(
    {
      level,
      base: { pid: process.pid },
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (label) => ({ level: label }) },
    },
    { write: (line) => open && stream.write(readable ? asText(line) : line) },
  );
  return Object.assign(logger, {
    close: () =>
      new Promise<void>((resolve) => {
        open = false;
        setTimeout(resolve, CLOSE_TIMEOUT_MS).unref();
        stream.once('close', resolve).once('error', resolve).end();
      }),
  });
}

function asText(line: string): string {
  const { time, level, msg, ...fields } = JSON.parse(line) as { time: string; level: string; msg: string };
  const clock = new Date(time).toTimeString().slice(0, 8);
  return `${clock} ${level.padEnd(5)} ${withFields(msg, { ...fields, pid: undefined })}\n`;
}

function withFields(message: string, fields: object): string {
  const show = (value: unknown): string =>
    typeof value === 'string' && /^\S+$/.test(value) ? value : JSON.stringify(value);
  const pairs = Object.entries(fields).filter(([, value]) => value !== undefined);
  return plain([message, ...pairs.map(([key, value]) => `${key}=${show(value)}`)].join('  '));
}
