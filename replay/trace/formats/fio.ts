/** fio's I/O logs. Version 3 starts each line with microseconds; version 2 has only `wait` lines. */
import { SECTOR_BYTES } from '../../../src/block/sectors.js';
import { BadLine, UnclearTrace, type LineParser, type TextFormat } from '../parse/format.js';
import { quoted } from '../quoting.js';
import { BLANKS, WordCache, type Row } from '../parse/row.js';
import type { Sample } from '../parse/sample.js';
import type { RequestSink } from '../parse/sink.js';
import { FLUSH, READ, TRIM, WRITE } from '../trace.js';

const WAIT = 4;
const IGNORED = 5;
type Action = typeof READ | typeof WRITE | typeof TRIM | typeof FLUSH | typeof WAIT | typeof IGNORED;

const ACTIONS = new Map<string, Action>([
  ['read', READ],
  ['write', WRITE],
  ['trim', TRIM],
  ['sync', FLUSH],
  ['datasync', FLUSH],
  ['sync_file_range', FLUSH],
  ['wait', WAIT],
  ['add', IGNORED],
  ['open', IGNORED],
  ['close', IGNORED],
  ['unlink', IGNORED],
]);

const HEADER = /^fio version (\d+) iolog$/i;
const SEARCHED_LINES = 20;

/** Where the header is lost, the line that adds the first file stands in. */
function headerOf(sample: Sample): { version: number; line: number } | undefined {
  for (const { number, fields } of sample.lines(BLANKS, SEARCHED_LINES)) {
    const text = fields
      .join(' ')
      .replace(/[",;|\s]+/g, ' ')
      .trim();
    const match = HEADER.exec(text);
    if (match) return { version: Number(match[1]), line: number };
    const added = /^(\d+ )?\S+ add$/i.exec(text);
    if (added) return { version: added[1] ? 3 : 2, line: number - 1 };
  }
  return undefined;
}

class FioParser implements LineParser {
  private readonly actions: WordCache<Action>;
  private readonly devices: WordCache<number>;
  private timeUs = 0;

  constructor(
    readonly separator: number,
    readonly firstLine: number,
    /** The field with the file's name. */
    private readonly file: number,
    private readonly sink: RequestSink,
  ) {
    this.actions = new WordCache(file + 1, file + 1, (row) => this.actionOf(row));
    this.devices = new WordCache(file, file, (row) => sink.device(row.text(file)));
  }

  parse(row: Row): void {
    const { file, sink } = this;
    const action = row.count < file + 2 ? this.actionOf(row) : this.actions.lookUp(row);
    if (action === IGNORED) return;
    if (row.filled > file + 4) throw new BadLine(`it has ${row.filled} fields, where fio writes ${file + 4}`);
    if (file > 0) this.timeUs = row.wholeNumber(0, 'time');
    if (action === WAIT) {
      // The manual speaks of microseconds since the last wait, but fio sleeps until so many milliseconds from its start.
      this.timeUs = Math.max(this.timeUs, row.wholeNumber(file + 2, 'wait') * 1000);
      return;
    }
    const offsetBytes = action === FLUSH ? 0 : row.wholeNumber(file + 2, 'offset');
    const lengthBytes = action === FLUSH ? 0 : row.wholeNumber(file + 3, 'size');
    if (row.unterminated && action !== FLUSH) sink.acceptUnterminated('size', lengthBytes % SECTOR_BYTES === 0);
    sink.add(action, this.devices.lookUp(row), offsetBytes, lengthBytes, this.timeUs);
  }

  private actionOf(row: Row): Action {
    const word = row.text(this.file + 1);
    const action = ACTIONS.get(word.toLowerCase());
    if (action !== undefined) return action;
    // fio appends to an existing log, header and all.
    if (HEADER.test(row.texts().join(' ').trim())) return IGNORED;
    throw new BadLine(word === '' ? 'the action is missing' : `the action ${quoted(word)} is not one of fio's`);
  }
}

export const FIO: TextFormat = {
  name: 'fio',
  fits: (sample) => headerOf(sample) !== undefined,
  createParser(sample, _options, sink) {
    // A piece cut from a log has no header, but its lines show the version.
    const { version, line } = headerOf(sample) ?? { version: sample.table.width > 4 ? 3 : 2, line: 0 };
    if (version !== 2 && version !== 3) throw new UnclearTrace(`it is a fio log of version ${version}, not 2 or 3`);
    return new FioParser(sample.table.separator, line + 1, version - 2, sink);
  },
};
