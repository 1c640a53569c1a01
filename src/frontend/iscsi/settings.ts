/** The target's settings as users type them, and the step from there to `startIscsiServer`'s options. */
import { statSync } from 'node:fs';
import { UsageError } from '../../base/errors.js';
import {
  choice,
  integer,
  onOff,
  resolveSettings,
  type Schema,
  type SettingTexts,
  size,
  time,
  type ValueType,
} from '../../base/setting.js';
import { readLines, refusePublicSecret } from '../../base/text-file.js';
import { AllowList } from '../../net/allow-list.js';
import { MAX_TRANSFER_BYTES } from '../scsi/limits.js';
import type { ChapAccount, ChapOptions } from './authentication.js';
import { DEFAULT_IQN, parseTargetName } from './names.js';

export type DurableWrites = 'remote' | 'all' | 'off';

export interface IscsiTargetOptions {
  readonly iqn?: string;
  readonly chap?: ChapOptions;
  /** Without it, every initiator may use every volume. A map gives the hosts by volume. */
  readonly allow?: AllowList | ReadonlyMap<string, readonly string[]>;
  /** Allows an address beyond loopback with neither CHAP nor an allow list. */
  readonly openAccess?: boolean;
  /**
   * Whose writes are answered only once they are durable. An initiator on another machine outlives a power cut here,
   * logs in again by itself, and never learns that its unflushed writes are gone.
   */
  readonly durableWrites?: DurableWrites;
  readonly maxConnections?: number;
  /** For data in flight on all sessions, beyond a reserve for small commands. */
  readonly memoryBytes?: number;
  readonly loginTimeoutMs?: number;
  /** A session that sends nothing for this long, though pinged, is closed. */
  readonly silenceTimeoutMs?: number;
  /** Stays awake for a moment after a reply to an initiator that sends commands back to back. */
  readonly busyPoll?: boolean;
}

/** RFC 7143 asks for 96 bits where there is no IPsec, and Windows takes no less. */
const MIN_SECRET_BYTES = 12;
const MAX_SECRET_BYTES = 255;

/** The empty text means "not set". */
function optional(placeholder: string): ValueType<string | undefined> {
  return { placeholder, parse: (text) => text.trim() || undefined };
}

export const ISCSI_SETTINGS = {
  iqn: { type: { placeholder: 'NAME', parse: parseTargetName }, default: DEFAULT_IQN, help: "the iSCSI target's name" },
  'chap-user': { type: optional('NAME'), default: '', help: 'the CHAP user that initiators log in as' },
  'chap-secret-file': { type: optional('FILE'), default: '', help: "a file with that user's secret" },
  'mutual-chap-user': { type: optional('NAME'), default: '', help: "the target's own CHAP user, for mutual CHAP" },
  'mutual-chap-secret-file': { type: optional('FILE'), default: '', help: "a file with the target's own secret" },
  'iscsi-allow-file': {
    type: optional('FILE'),
    default: '',
    help: 'as allow-file, for iSCSI alone',
  },
  'iscsi-open-access': {
    type: onOff,
    default: 'off',
    help: 'serve iSCSI beyond loopback with neither CHAP nor an allow list',
  },
  'iscsi-durable-writes': {
    type: choice(['remote', 'all', 'off']),
    default: 'remote',
    help: 'as durable-writes, for initiators on other machines, or for all',
  },
  'iscsi-max-connections': { type: integer(1, 4096), default: '128', help: 'the most iSCSI connections at once' },
  'iscsi-memory': {
    type: size(MAX_TRANSFER_BYTES, 2 ** 36),
    default: '128M',
    help: 'data in flight on all iSCSI sessions, beyond a reserve for small commands',
  },
  'iscsi-login-timeout': { type: time(100, 600_000), default: '10s', help: 'how long an iSCSI login may take' },
  'iscsi-silence-timeout': {
    type: time(1000, 3_600_000),
    default: '60s',
    help: 'how long an iSCSI initiator may leave pings unanswered',
  },
  'iscsi-busy-poll': {
    type: onOff,
    default: 'on',
    help: 'stay awake for 0.1 ms after a reply to an iSCSI initiator that sends commands back to back',
  },
} as const satisfies Schema;

/** Reads the files that the settings name. A mistake is a `UsageError`, which never quotes a secret. */
export function loadIscsiOptions(
  texts: SettingTexts = {},
): Required<Omit<IscsiTargetOptions, 'chap' | 'allow'>> & IscsiTargetOptions {
  const values = resolveSettings(ISCSI_SETTINGS, texts);
  const initiator = readAccount('chap', values['chap-user'], values['chap-secret-file']);
  const target = readAccount('mutual-chap', values['mutual-chap-user'], values['mutual-chap-secret-file']);
  if (target && !initiator)
    throw new UsageError('mutual CHAP adds to CHAP: give --chap-user and --chap-secret-file too');
  const allowFile = values['iscsi-allow-file'];
  const chap = initiator && { initiator, target };
  if (chap) checkChap(chap);
  return {
    iqn: values.iqn,
    chap,
    allow: allowFile === undefined ? undefined : AllowList.read(allowFile, '--iscsi-allow-file'),
    openAccess: values['iscsi-open-access'],
    durableWrites: values['iscsi-durable-writes'],
    maxConnections: values['iscsi-max-connections'],
    memoryBytes: values['iscsi-memory'],
    loginTimeoutMs: values['iscsi-login-timeout'],
    silenceTimeoutMs: values['iscsi-silence-timeout'],
    busyPoll: values['iscsi-busy-poll'],
  };
}

export function checkChap({ initiator, target }: ChapOptions): void {
  for (const [what, account] of [
    ['CHAP', initiator],
    ['mutual CHAP', target],
  ] as const) {
    const bytes = Buffer.byteLength(account?.secret ?? '');
    if (account && (bytes < MIN_SECRET_BYTES || bytes > MAX_SECRET_BYTES)) {
      throw new UsageError(
        `the ${what} secret must have ${MIN_SECRET_BYTES} to ${MAX_SECRET_BYTES} bytes: make one with \`openssl rand -base64 12\``,
      );
    }
  }
  // With one secret for both, anyone could have the target answer its own challenge.
  if (target?.secret === initiator.secret) throw new UsageError('the two CHAP secrets are the same: change one');
}

function readAccount(prefix: string, user: string | undefined, path: string | undefined): ChapAccount | undefined {
  if (user === undefined && path === undefined) return undefined;
  const flag = `--${prefix}-secret-file`;
  if (user === undefined || path === undefined)
    throw new UsageError(`--${prefix}-user and ${flag} go together: give both`);
  const lines = readSecretLines(path, flag)
    .map((line) => line.trim())
    .filter((line) => line !== '');
  if (lines.length !== 1 || /\p{Cc}/u.test(lines[0])) {
    throw new UsageError(`${path} must hold the secret alone, as one line of text: check ${flag}`);
  }
  refusePublicSecret(path);
  return { user, secret: lines[0] };
}

/** What was given as the path may be the secret itself, so it is not repeated until a file of that name is found. */
function readSecretLines(path: string, flag: string): string[] {
  try {
    statSync(path);
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    throw new UsageError(`cannot find the file that ${flag} names (${code}): give a file's path, not the secret`);
  }
  return readLines(path, 'secret file', flag);
}
