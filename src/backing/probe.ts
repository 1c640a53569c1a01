/** What a file or device holds, to tell a user before it is overwritten. */
import { execFile } from 'node:child_process';
import { stat } from 'node:fs/promises';
import { resolve } from 'node:path';
import type { Completion } from '../base/steps.js';

const HEAD_BYTES = 2 ** 20;
const BLKID_TIMEOUT_MS = 30_000;
/** blkid's exit code for signatures that contradict each other. */
const AMBIVALENT = 8;

/** An open cache device or backing. */
interface Readable {
  readonly info: { readonly sizeBytes: number };
  read(offsetBytes: number, into: Uint8Array): Completion;
}

export interface Contents {
  /** The first MiB is all zeroes. */
  readonly blank: boolean;
  /** What `blkid -p` finds, such as `ext4 (filesystem) labelled "data"`. Some signatures lie past the first MiB. */
  readonly signature: string | undefined;
}

export async function probeContents(path: string, device: Readable): Promise<Contents> {
  const head = Buffer.alloc(Math.min(HEAD_BYTES, device.info.sizeBytes));
  await device.read(0, head);
  const tags = (await stat(path)).isCharacterDevice() ? new Map<string, string>() : await blkidTags(path);
  return { blank: head.equals(Buffer.alloc(head.length)), signature: describe(tags) };
}

function describe(tags: ReadonlyMap<string, string>): string | undefined {
  const [type, usage, label, table] = ['TYPE', 'USAGE', 'LABEL', 'PTTYPE'].map((name) => tags.get(name));
  if (type === undefined) return table && `a ${table} partition table`;
  return `${type}${usage ? ` (${usage})` : ''}${label ? ` labelled ${JSON.stringify(label)}` : ''}`;
}

/** Read from the device itself, so udev need not run. Empty if there are none, or no blkid. */
export function blkidTags(path: string): Promise<Map<string, string>> {
  const env = { ...process.env, PATH: `${process.env.PATH ?? '/usr/bin'}:/usr/sbin:/sbin`, LC_ALL: 'C' };
  return new Promise((done) => {
    execFile('blkid', ['-p', '-o', 'export', resolve(path)], { env, timeout: BLKID_TIMEOUT_MS }, (error, output) => {
      if (error?.code === AMBIVALENT) return done(new Map([['TYPE', 'several signatures (wipefs lists them)']]));
      const pairs = [...output.matchAll(/^(\w+)=(.*)$/gm)];
      done(new Map(pairs.map(([, name, value]) => [name, value.replace(/\\(.)/g, '$1')])));
    });
  });
}
