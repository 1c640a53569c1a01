/**
 * biosnoop, from BCC or libbpf-tools: `TIME(s) COMM PID DISK T SECTOR BYTES LAT(ms)`, a line for each completion.
 * A command's name may have spaces, the disk may be blank, and options add columns before the last. So a line is
 * read from its operation, T, which is the last word that has three fields after it.
 */
import { SECTOR_BYTES } from '../../../src/block/sectors.js';
import { addOperation, parseOperation } from '../parse/block-events.js';
import { BadLine, type LineParser, type TextFormat } from '../parse/format.js';
import { approximateValue, isLooseDate } from '../parse/numbers.js';
import { BLANKS, WordCache, type Row } from '../parse/row.js';
import type { Sample } from '../parse/sample.js';
import type { RequestSink } from '../parse/sink.js';
import { TraceClock } from '../parse/trace-clock.js';
import { quoted } from '../quoting.js';
import { FLUSH } from '../trace.js';

/** Once the command's name and the process have been dropped. */
const [TIME, DISK, OPERATION, SECTOR, BYTES] = [0, 1, 2, 3, 4];
const FIELDS_AFTER_OPERATION = 3;

const HEADER = /^time\S* comm pid disk t sector bytes /i;
/** For a piece that was cut from a log. The names of disks set it apart from other tables. */
const REQUEST_LINE = /^\d+[.,]\d+ .+ \d+ (x?[shv]d[a-z]+|nvme\d+n\d+|dm-\d+|md\d+) [a-z]+ \d+ \d+ -?\d+[.,]\d+$/i;
const LOSS_LINE = /^(possibly )?lost \d+ /i;
const UNKNOWN_DISK = /^(|\?|<?unknown>?)$/i;
const NO_DISK = -1;
/** The kernel gives sector 2^64 - 1 to what is no read or write, such as a command that asks for a disk's health. */
const NO_SECTOR = /^(-1|18446744073709551615)$/;
const SEARCHED_LINES = 20;

function isWord(row: Row, field: number): boolean {
  const letter = row.initial(field) | 0x20;
  return letter >= 0x61 && letter <= 0x7a;
}

class BiosnoopParser implements LineParser {
  private readonly clock: TraceClock;
  private readonly operations = new WordCache(OPERATION, OPERATION, (row) => parseOperation(row.text(OPERATION)));
  private readonly disks = new WordCache(DISK, DISK, (row) => this.diskOf(row));
  private previousDisk = NO_DISK;

  constructor(
    readonly separator: number,
    readonly firstLine: number,
    private readonly sink: RequestSink,
  ) {
    this.clock = new TraceClock(1e6, sink);
  }

  parse(row: Row): void {
    if (this.separator !== BLANKS) row.dropEmptyFields();
    if (!row.startsWithDigit(TIME) && this.passOver(row)) return;
    let field = row.count - 1 - FIELDS_AFTER_OPERATION;
    while (field >= OPERATION && !isWord(row, field)) field--;
    if (field < OPERATION || isWord(row, field + 1)) {
      throw new BadLine('it does not end with an operation, a sector, a size and a latency');
    }
    row.remove(DISK, field - OPERATION);
    const operation = this.operations.lookUp(row);
    const lengthBytes = row.wholeNumber(BYTES, 'size');
    const disk = this.disks.lookUp(row);
    const timeUs = this.timeOf(row);
    if (lengthBytes === 0) {
      // Older kernels name no disk for a flush. It most likely follows the writes that it is for.
      const flushed = disk === NO_DISK ? this.previousDisk : disk;
      if (flushed !== NO_DISK) this.sink.add(FLUSH, flushed, 0, 0, timeUs);
      return;
    }
    if ((row.length(SECTOR) === 20 || !row.startsWithDigit(SECTOR)) && NO_SECTOR.test(row.text(SECTOR))) return;
    if (disk === NO_DISK) throw new BadLine('the disk is missing');
    addOperation(this.sink, operation, disk, row.wholeNumber(SECTOR, 'sector') * SECTOR_BYTES, lengthBytes, timeUs);
    this.previousDisk = disk;
  }

  /** Where the disk is blank, the process's number stands in its place. */
  private diskOf(row: Row): number {
    const name = row.text(DISK).toLowerCase();
    return UNKNOWN_DISK.test(name) || approximateValue(name) >= 0 ? NO_DISK : this.sink.device(name);
  }

  private timeOf(row: Row): number {
    try {
      return this.sink.timeProblem ? 0 : this.clock.timeUs(row, TIME);
    } catch (error) {
      if (!isLooseDate(row.text(TIME))) throw error;
      this.sink.timeProblem = `its times, such as ${quoted(row.text(TIME))}, have no date`;
      return 0;
    }
  }

  private passOver(row: Row): boolean {
    const text = row.texts().join(' ');
    if (LOSS_LINE.test(text)) this.sink.noteLostEvents();
    // Logs that were joined repeat their header, and a terminal leaves ^C after the last line.
    return LOSS_LINE.test(text) || HEADER.test(text) || text === '^C';
  }
}

function findStart(sample: Sample): { separator: number; firstLine: number } | undefined {
  const separator = sample.separatorOf(HEADER, SEARCHED_LINES);
  if (separator !== undefined) {
    return { separator, firstLine: sample.lineMatching(separator, HEADER, SEARCHED_LINES)!.number + 1 };
  }
  return sample.lineMatching(BLANKS, REQUEST_LINE, 2) && { separator: BLANKS, firstLine: 1 };
}

export const BIOSNOOP: TextFormat = {
  name: 'biosnoop',
  fits: (sample) => findStart(sample) !== undefined,
  createParser(sample, _options, sink) {
    const { separator, firstLine } = findStart(sample) ?? { separator: sample.table.separator, firstLine: 1 };
    return new BiosnoopParser(separator, firstLine, sink);
  },
};
