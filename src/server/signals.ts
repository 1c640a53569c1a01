export const STOP_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;
/** Under npm, one Ctrl-C arrives twice: from the terminal, and passed on. */
const ECHO_MS = 200;

export interface StopSignals {
  /** Asks for a stop. */
  readonly first: Promise<string>;
  /** Asks for it at once. */
  readonly second: Promise<undefined>;
}

/** For the rest of the process's life, so that no signal cuts the last commit short. */
export function catchStopSignals(): StopSignals {
  let stop!: (signal: string) => void;
  let stopAtOnce!: (value: undefined) => void;
  let firstAtMs: number | undefined;
  const listener = (signal: string): void => {
    if (firstAtMs === undefined) {
      firstAtMs = performance.now();
      return stop(signal);
    }
    const isEcho = signal === 'SIGINT' && process.stderr.isTTY && performance.now() - firstAtMs < ECHO_MS;
    // A terminal that closes asks for no haste.
    if (!isEcho && signal !== 'SIGHUP') stopAtOnce(undefined);
  };
  for (const signal of STOP_SIGNALS) process.on(signal, listener);
  return {
    first: new Promise((resolve) => (stop = resolve)),
    second: new Promise((resolve) => (stopAtOnce = resolve)),
  };
}
