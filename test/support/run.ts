import { spawn } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';

/** `HIBACHI_PROGRAM` names another build's main.js, to see that a test fails there. */
export const HIBACHI = process.env.HIBACHI_PROGRAM ?? join(import.meta.dirname, '..', '..', 'dist', 'cli', 'main.js');

/** Runs a program to its end. Gives `{ code, stdout, stderr }`; `input` goes to its standard input. */
export function run(program, args, { input, ...options } = {}) {
  return new Promise((resolve, reject) => {
    const child = spawn(program, args, options);
    const result = { stdout: '', stderr: '' };
    for (const name of ['stdout', 'stderr'])
      child[name].setEncoding('utf8').on('data', (text) => (result[name] += text));
    child.on('error', reject).on('close', (code) => resolve({ code, ...result }));
    // A program that refuses its input stops reading it.
    child.stdin.on('error', () => undefined).end(input);
  });
}

/** Runs the built program. */
export function hibachi(args, options) {
  return run(process.execPath, [HIBACHI, ...args], options);
}

/** A folder that lasts as long as the current test. */
export function scratchFolder(parent = tmpdir()) {
  const folder = mkdtempSync(join(parent, 'hibachi-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}
