// Runs before each test file. Programs that a test starts inherit what is set here.
import { mkdtempSync, rmSync, statfsSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeEach } from 'vitest';

const TMPFS_MAGIC = 0x01021994;

// A cache in memory is refused in front of a durable backing, and /tmp is often a tmpfs.
if (statfsSync(tmpdir()).type === TMPFS_MAGIC) process.env.TMPDIR = '/var/tmp';

// Tests leave no claim on the host, and meet none of an earlier test's on a port or device that is used again.
const states = mkdtempSync(join(tmpdir(), 'hibachi-state-'));
let tests = 0;
const useNewState = () => void (process.env.HIBACHI_STATE_DIR = join(states, String(tests++)));
useNewState();
beforeEach(useNewState);
afterAll(() => rmSync(states, { recursive: true, force: true }));
