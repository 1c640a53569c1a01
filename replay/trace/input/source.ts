/**
 * From a path to a trace's bytes. A trace is one stream, or one for each CPU as blktrace writes it. Each stream is a
 * pipe, a file or a member of a tar archive, and the file and the member may both be compressed.
 */
import { createReadStream, readdirSync, statSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { HibachiError, messageOf } from '../../../src/base/errors.js';
import { listed, printable, quoted } from '../quoting.js';
import type { TraceOptions } from '../trace.js';
import { PeekedChunks, type Chunks } from './chunks.js';
import { CHUNK_BYTES, decompressed } from './decompress.js';
import { isTar, membersOf, TAR_BLOCK_BYTES, type TarMember } from './tar.js';

const STANDARD_INPUT = '-';
const PER_CPU_FILE = /^(.+)\.blktrace\.(\d+)(?:\.(?:gz|xz|bz2|zst))?$/;
const PACKED_SUFFIX = /\.(gz|xz|bz2|zst)$/;
const LISTED_MEMBERS = 100;

/** Tells an archive's traces from its README and its checksums. `isWhole` says that the file ends with `start`. */
export type TraceTest = (start: Buffer, isWhole: boolean) => Promise<boolean>;

export interface TraceStream {
  /** For messages. */
  readonly name: string;
  readonly chunks: Chunks;
}

interface Part {
  readonly path: string;
  readonly name: string;
  readonly sizeBytes: number;
  /** Of an archive that has been listed. */
  readonly memberIndex?: number;
}

interface ListedMember extends Pick<TarMember, 'index' | 'name'> {
  readonly isTrace: boolean;
}

/** Only a pipe cannot be read twice. */
export function isPipe(path: string): boolean {
  const status = path === STANDARD_INPUT ? undefined : statSync(path, { throwIfNoEntry: false });
  return path === STANDARD_INPUT || (status !== undefined && !status.isFile() && !status.isDirectory());
}

/** The files that a path stands for. `sda.blktrace.0`, `sda` and their folder all stand for every CPU's file. */
export function filesOf(path: string): string[] {
  if (isPipe(path)) return [path];
  const status = statSync(path, { throwIfNoEntry: false });
  if (status?.isFile() && !PER_CPU_FILE.test(path)) return [path];
  const folder = status?.isDirectory() ? path : dirname(path);
  const names = statSync(folder, { throwIfNoEntry: false }) ? readdirSync(folder) : [];
  const perCpu = names.filter((name) => PER_CPU_FILE.test(name));
  const captures = [...new Set(perCpu.map(traceNameOf))];
  if (status?.isDirectory() && captures.length !== 1) {
    const choices = captures.length > 0 ? `: ${listed(captures, LISTED_MEMBERS)}` : '';
    throw new HibachiError(`${path} is a folder: give one of the traces in it${choices}`);
  }
  const wanted = status?.isDirectory() ? captures[0] : status ? traceNameOf(basename(path)) : basename(path);
  const files = perCpu.filter((name) => traceNameOf(name) === wanted).map((name) => join(folder, name));
  if (files.length === 0) throw new HibachiError(`${path} does not exist: check the trace's path`);
  return files;
}

export class TraceSource {
  private bytesRead = 0;

  private constructor(
    readonly name: string,
    readonly rereadable: boolean,
    /** What the user should hear of how the streams were chosen. */
    readonly notes: readonly string[],
    private readonly parts: readonly Part[],
    private readonly options: TraceOptions,
    private readonly isTrace: TraceTest,
  ) {}

  /** An archive in a file is read through once here, to list it and to prove that it is whole. */
  static async open(path: string, options: TraceOptions, isTrace: TraceTest): Promise<TraceSource> {
    const name = options.name ?? (path === STANDARD_INPUT ? 'standard input' : path);
    if (isPipe(path)) return new TraceSource(name, false, [], [{ path, name, sizeBytes: 0 }], options, isTrace);
    const files = filesOf(path).map((file) => ({ path: file, name: file, sizeBytes: statSync(file).size }));
    const members = files.length === 1 ? await listArchive(files[0].path, name, isTrace) : undefined;
    if (!members) {
      if (options.member !== undefined) throw notAnArchive(name);
      const parts = files.length === 1 ? [{ ...files[0], name }] : inCpuOrder(files, name);
      return new TraceSource(name, true, cpuNotes(files), parts, options, isTrace);
    }
    const chosen = inCpuOrder(chooseMembers(members, name, options.member), name);
    const parts = chosen.map((member) => ({ ...files[0], name: memberName(name, member), memberIndex: member.index }));
    const passedOver = options.member === undefined ? members.filter((member) => !chosen.includes(member)) : [];
    const notes = cpuNotes(chosen);
    if (passedOver.length > 0) notes.push(`files that seem to be no traces were left out: ${namesOf(passedOver)}`);
    const fullName = options.name ?? memberName(name, { name: traceNameOf(chosen[0].name) });
    return new TraceSource(fullName, true, notes, parts, options, isTrace);
  }

  get progress(): number {
    const totalBytes = this.parts.reduce((sum, part) => sum + part.sizeBytes, 0);
    return totalBytes > 0 ? Math.min(1, this.bytesRead / totalBytes) : 0;
  }

  /** From the start. A stream opens its file when it is first read. */
  streams(): TraceStream[] {
    this.bytesRead = 0;
    return this.parts.map((part) => ({ name: part.name, chunks: this.contentOf(part) }));
  }

  private async *contentOf({ path, name, memberIndex }: Part): AsyncGenerator<Buffer> {
    const file = await openFile(path, name, (bytes) => (this.bytesRead += bytes));
    if (memberIndex !== undefined) {
      for await (const member of membersOf(file, name)) {
        if (member.index === memberIndex) return yield* decompressed(member.chunks, name);
      }
    } else if (isTar(file.start)) {
      yield* this.pipedMember(file);
    } else if (this.options.member === undefined) {
      yield* file;
    } else {
      await file.return();
      throw notAnArchive(name);
    }
  }

  /** A pipe cannot be listed first. So the likely member is read as it passes, and the choice is checked at the end. */
  private async *pipedMember(archive: Chunks): AsyncGenerator<Buffer> {
    const { member: wanted, limit } = this.options;
    // A limit may end the reading before that check, so then only a member that is named is safe.
    const mayGuess = limit === undefined;
    const members: ListedMember[] = [];
    let taken: number | undefined;
    for await (const { index, name, chunks } of membersOf(archive, this.name)) {
      const content = await PeekedChunks.of(decompressed(chunks, memberName(this.name, { name })), CHUNK_BYTES);
      const isTrace = await this.isTrace(content.start, content.start.length < CHUNK_BYTES);
      members.push({ index, name, isTrace });
      if (taken === undefined && (wanted === undefined ? isTrace && mayGuess : isCalled(name, wanted))) {
        taken = index;
        yield* content;
      }
      await content.return();
    }
    const chosen = chooseMembers(members, this.name, wanted);
    if (chosen.length === 1 && chosen[0].index === taken) return;
    const advice = chosen.length === 1 ? `give --member ${quoted(chosen[0].name, Infinity)}, or ` : '';
    throw new HibachiError(`${this.name} is an archive that can be read only once: ${advice}save it to a file`);
  }
}

function openFile(path: string, name: string, count: (bytes: number) => void): Promise<PeekedChunks> {
  return PeekedChunks.of(decompressed(rawChunks(path, name, count), name), TAR_BLOCK_BYTES);
}

async function* rawChunks(path: string, name: string, count: (bytes: number) => void): AsyncGenerator<Buffer> {
  const stream = path === STANDARD_INPUT ? process.stdin : createReadStream(path, { highWaterMark: CHUNK_BYTES });
  try {
    for await (const chunk of stream as AsyncIterable<Buffer>) {
      count(chunk.length);
      yield chunk;
    }
  } catch (error) {
    throw new HibachiError(`cannot read ${name}: ${messageOf(error)}`, { cause: error });
  }
}

/** Undefined if the file is no archive. */
async function listArchive(path: string, name: string, isTrace: TraceTest): Promise<ListedMember[] | undefined> {
  const file = await openFile(path, name, () => undefined);
  if (!isTar(file.start)) return void (await file.return());
  const members: ListedMember[] = [];
  for await (const member of membersOf(file, name)) {
    const content = await PeekedChunks.of(decompressed(member.chunks, memberName(name, member)), CHUNK_BYTES);
    await content.return();
    const fits = await isTrace(content.start, content.start.length < CHUNK_BYTES);
    members.push({ index: member.index, name: member.name, isTrace: fits });
  }
  return members;
}

/** The members of one trace: the one that is wanted, or else the only one. */
function chooseMembers(members: readonly ListedMember[], archive: string, wanted: string | undefined): ListedMember[] {
  if (members.length === 0) throw new HibachiError(`${archive} is an archive with no files in it`);
  const traces = members.some(({ isTrace }) => isTrace) ? members.filter(({ isTrace }) => isTrace) : members;
  const exact = members.filter(({ name }) => name === wanted);
  const fitting =
    wanted === undefined ? traces : exact.length > 0 ? exact : members.filter(({ name }) => isCalled(name, wanted));
  const names = new Set(fitting.map(({ name }) => traceNameOf(name)));
  if (names.size === 1) return members.filter(({ name }) => names.has(traceNameOf(name)));
  if (names.size === 0) {
    throw new HibachiError(`${archive} has no member ${quoted(wanted ?? '')}: choose from ${namesOf(traces)}`);
  }
  const what = wanted !== undefined ? `files called ${quoted(wanted)}` : fitting[0].isTrace ? 'traces' : 'files';
  throw new HibachiError(`${archive} holds ${names.size} ${what}: say which with --member: ${namesOf(fitting)}`);
}

/** `traces/web_0.csv.gz` may be called `web_0.csv.gz`, `web_0.csv` or `web_0`. */
function isCalled(name: string, wanted: string): boolean {
  const unpacked = traceNameOf(name).replace(PACKED_SUFFIX, '');
  const spellings = [name, traceNameOf(name), unpacked, unpacked.replace(/\.\w+$/, '')];
  return spellings.some((spelling) => `/${spelling}`.endsWith(`/${wanted.replace(/^\.\//, '')}`));
}

/** The files of all CPUs go by one name. */
function traceNameOf(file: string): string {
  return PER_CPU_FILE.exec(file)?.[1] ?? file;
}

function cpuOf({ name }: { readonly name: string }): number {
  return Number(PER_CPU_FILE.exec(name)?.[2] ?? 0);
}

/** A file and its compressed copy would count every request twice. */
function inCpuOrder<T extends { readonly name: string }>(files: readonly T[], traceName: string): T[] {
  const sorted = files.toSorted((a, b) => cpuOf(a) - cpuOf(b));
  const twin = sorted.findIndex((file, index) => index > 0 && cpuOf(file) === cpuOf(sorted[index - 1]));
  if (twin < 0) return sorted;
  const [first, second] = [sorted[twin - 1], sorted[twin]].map(({ name }) => quoted(name, Infinity));
  throw new HibachiError(`${traceName}: ${first} and ${second} stand for the same file: keep one of them`);
}

/** blktrace writes a file for every CPU that is online, even an empty one, so a gap may be a file that was lost. */
function cpuNotes(files: readonly { readonly name: string }[]): string[] {
  const cpus = new Set(files.map(cpuOf));
  const missing = [...files.keys()].find((cpu) => !cpus.has(cpu));
  if (missing === undefined) return [];
  return [`there is no file for CPU ${missing}: unless that CPU was offline, its requests are missing`];
}

function namesOf(members: readonly ListedMember[]): string {
  return listed([...new Set(members.map(({ name }) => traceNameOf(name)))], LISTED_MEMBERS);
}

function memberName(archive: string, member: { readonly name: string }): string {
  return `${archive}:${printable(member.name)}`;
}

function notAnArchive(name: string): HibachiError {
  return new HibachiError(`${name} is no tar archive: leave out --member`);
}
