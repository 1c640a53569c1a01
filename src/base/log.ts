type LogMethod = (fields: object, message: string) => void;

/** The part of pino's interface that the library uses. */
export interface Log {
  readonly debug: LogMethod;
  readonly info: LogMethod;
  readonly warn: LogMethod;
  readonly error: LogMethod;
}

/** Shows control characters as escapes, so that users' text cannot steer a terminal. */
export function plain(text: string): string {
  return text.replace(/\p{Cc}/gu, (character) => `\\x${character.charCodeAt(0).toString(16).padStart(2, '0')}`);
}

/** A log entry for people: its message, then `key=value` for each field. */
export function entryText(fields: object, message: string): string {
  const show = (value: unknown): string =>
    typeof value === 'string' && /^\S+$/.test(value) ? value : JSON.stringify(value);
  const pairs = Object.entries(fields).filter(([, value]) => value !== undefined);
  return plain([message, ...pairs.map(([key, value]) => `${key}=${show(value)}`)].join('  '));
}

const ignore: LogMethod = () => undefined;

export const SILENT_LOG: Log = { debug: ignore, info: ignore, warn: ignore, error: ignore };
