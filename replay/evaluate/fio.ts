/**
 * Plays a log of writes with fio.
 *
 * fio splits file names at colons, expands `$` in options, and writes wherever a log says. So it is never told a
 * name that a user chose: it inherits the open target, and finds its log by a fixed name in its working folder.
 */
import { basename, dirname } from 'node:path';
import { runTool } from '../../raid/tool.js';
import { HibachiError } from '../../src/base/errors.js';
import type { Issue } from '../simulate/settings.js';

/** How the target is named to fio, in its options and in its log. */
export const FIO_TARGET = '/proc/self/fd/3';

/** A log that is ready to play. */
export interface WriteLog {
  readonly path: string;
  readonly writes: number;
  readonly bytes: number;
  readonly longestBytes: number;
}

export interface FioJob {
  readonly log: WriteLog;
  readonly targetDescriptor: number;
  readonly issue: Issue;
  /** Writes in flight when batched. */
  readonly depth: number;
  readonly signal?: AbortSignal;
}

interface FioReport {
  readonly jobs?: readonly { error: number; job_runtime: number; write: { total_ios: number } }[];
}

export async function fioVersion(): Promise<string> {
  return (await runTool('fio', ['--version'])).stdout.trim();
}

/** Gives the seconds from the first write to the end of a final flush. */
export async function playLog({ log, targetDescriptor, issue, depth, signal }: FioJob): Promise<number> {
  const args = [
    ...['--name=evaluate', '--output-format=json', '--eta=never', '--thread', '--disk_util=0'],
    ...[`--filename=${FIO_TARGET}`, `--replay_redirect=${FIO_TARGET}`, '--allow_file_create=0'],
    // With buffers that fit the longest write, fio need not stop to grow them as it reads on in the log.
    ...[`--read_iolog=${basename(log.path)}`, '--read_iolog_chunked=1', `--bs=${log.longestBytes}`],
    ...['--rw=write', '--direct=1', '--end_fsync=1'],
    ...(issue === 'serial' ? ['--ioengine=sync'] : ['--ioengine=libaio', `--iodepth=${depth}`]),
  ];
  const options = { cwd: dirname(log.path), descriptors: [targetDescriptor], signal };
  const { code, stdout, stderr } = await runTool('fio', args, options);
  signal?.throwIfAborted();
  const job = parseReport(stdout)?.jobs?.at(0);
  if (code !== 0 || !job || job.error !== 0) throw new HibachiError(explain(`${stderr}\n${stdout}`, code));
  // Its count of bytes leaves out the writes that are in flight when the log ends, though it waits for them.
  if (job.write.total_ios !== log.writes) {
    throw new HibachiError(`fio issued ${job.write.total_ios} of ${log.writes} writes, so its time is void: try again`);
  }
  // fio counts whole milliseconds.
  return Math.max(1, job.job_runtime) / 1000;
}

/** Warnings may come before the JSON. */
function parseReport(stdout: string): FioReport | undefined {
  try {
    return JSON.parse(stdout.slice(stdout.search(/^\{/m))) as FioReport;
  } catch {
    return undefined;
  }
}

function explain(output: string, code: number | null): string {
  if (/does not support direct=1|not support O_DIRECT/.test(output)) {
    return "the target's file system has no direct I/O: use a device, or a file on a disk";
  }
  const complaint = /^fio: .*/m.exec(output)?.[0].replaceAll(FIO_TARGET, 'the target');
  return `${complaint ?? `fio ended with ${code ?? 'a signal'}`}: check the target's free space and the kernel's log`;
}
