/** A full-screen view on a terminal; plain frames, one after the other, anywhere else. */
import { STOP_SIGNALS } from '../../src/server/signals.js';
import { print } from '../output.js';

const ENTER = '\x1b[?1049h\x1b[?25l';
const LEAVE = '\x1b[?25h\x1b[?1049l';
const HOME = '\x1b[H';
const CLEAR_LINE = '\x1b[2K';
const CLEAR_BELOW = '\x1b[J';
const QUIT_KEYS = ['q', 'Q', '\x03', '\x04'];
const PLAIN_COLUMNS = 100;

type Frame = (columns: number) => string[];

export class Screen {
  private readonly controller = new AbortController();
  /** Fires when the user quits, or nobody reads the output any more. */
  readonly quit = this.controller.signal;
  private frame: Frame = () => [];

  constructor(private readonly fullScreen: boolean) {
    for (const signal of STOP_SIGNALS) process.on(signal, this.stop);
    process.stdout.on('error', this.stop);
    if (!fullScreen) return;
    process.stdout.on('resize', this.paint).write(ENTER);
    if (process.stdin.isTTY) process.stdin.setRawMode(true).on('data', this.onKey);
  }

  show(frame: Frame): void {
    this.frame = frame;
    if (this.fullScreen) this.paint();
    else print([...frame(process.stdout.columns || PLAIN_COLUMNS), ''].join('\n'));
  }

  close(): void {
    for (const signal of STOP_SIGNALS) process.off(signal, this.stop);
    if (!this.fullScreen) return;
    process.stdout.off('resize', this.paint).write(LEAVE);
    if (process.stdin.isTTY) process.stdin.setRawMode(false).off('data', this.onKey).pause();
  }

  private readonly stop = (): void => this.controller.abort();

  private readonly onKey = (keys: Buffer): void => {
    if (QUIT_KEYS.some((key) => keys.includes(key))) this.stop();
  };

  private readonly paint = (): void => {
    const { columns, rows } = process.stdout;
    const lines = [...this.frame(columns || PLAIN_COLUMNS), '', 'q quits'].slice(0, rows || undefined);
    process.stdout.write(HOME + lines.map((line) => CLEAR_LINE + line).join('\r\n') + CLEAR_BELOW);
  };
}
