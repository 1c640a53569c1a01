/** Runs the system's programs, with an argument array and never through a shell. */
import { spawn } from 'node:child_process';
import { delimiter } from 'node:path';
import { HibachiError } from '../src/base/errors.js';

const MAX_OUTPUT_CHARACTERS = 4 * 2 ** 20;

/** The package of each program, on Debian and on Fedora alike. */
const PACKAGES = { mdadm: 'mdadm', fio: 'fio', lvm: 'lvm2', wipefs: 'util-linux' } as const;

export type Tool = keyof typeof PACKAGES;

export interface ToolResult {
  /** Null if a signal ended it. */
  readonly code: number | null;
  readonly stdout: string;
  readonly stderr: string;
}

export interface ToolOptions {
  readonly cwd?: string;
  /** Open files that the program gets as its descriptors 3 and up. */
  readonly descriptors?: readonly number[];
  readonly signal?: AbortSignal;
}

/** Output in one language, and the sbin folders, which an ordinary user's PATH lacks. */
export function toolEnvironment(): NodeJS.ProcessEnv {
  const folders = [process.env.PATH || '/usr/bin:/bin', '/usr/sbin', '/sbin'];
  return { ...process.env, LC_ALL: 'C', PATH: folders.join(delimiter) };
}

/** Resolves once the program has ended, however it ended. Rejects with the install command if there is none. */
export function runTool(tool: Tool, args: readonly string[], options: ToolOptions = {}): Promise<ToolResult> {
  const { cwd, descriptors = [], signal } = options;
  return new Promise((resolve, reject) => {
    const child = spawn(tool, args, {
      cwd,
      signal,
      env: toolEnvironment(),
      stdio: ['ignore', 'pipe', 'pipe', ...descriptors],
    });
    const output = { stdout: '', stderr: '' };
    for (const name of ['stdout', 'stderr'] as const) {
      child[name]?.setEncoding('utf8').on('data', (text: string) => {
        if (output[name].length < MAX_OUTPUT_CHARACTERS) output[name] += text;
      });
    }
    child.on('error', (error: NodeJS.ErrnoException) => {
      if (error.name === 'AbortError') return;
      const install = `"apt-get install ${PACKAGES[tool]}" or "dnf install ${PACKAGES[tool]}"`;
      const missing = `${tool} is not installed: install it with ${install}`;
      reject(new HibachiError(error.code === 'ENOENT' ? missing : `cannot run ${tool}: ${error.message}`));
    });
    child.on('close', (code) => resolve({ code, ...output }));
  });
}
