#!/usr/bin/env node
import { closeSync } from 'node:fs';
import { isatty } from 'node:tty';
import { CommanderError } from 'commander';
import { note, reportFailure } from './output.js';
import { buildProgram } from './program.js';

// Without a listener, this signal makes Node open its debugger to every local user.
process.on('SIGUSR1', () => undefined);

// As it exits, Node restores the mode of each terminal that it still has open, and aborts if that one has hung up.
const terminals = [0, 1, 2].filter((fd) => isatty(fd));
process.on('exit', () => terminals.filter((fd) => !isatty(fd)).forEach((fd) => closeSync(fd)));

let outputFailed = false;
process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  // A reader such as `head` may close the pipe early; the command still finishes its work.
  if (error.code === 'EPIPE' || outputFailed) return;
  outputFailed = true;
  note(`hibachi: cannot write the output (${error.message}): send it somewhere else`);
  process.once('exit', () => (process.exitCode ||= 1));
});
// There is nowhere left to report this.
process.stderr.on('error', () => undefined);

try {
  const program = await buildProgram(process.argv[2]);
  await program.parseAsync();
} catch (error) {
  if (error instanceof CommanderError) process.exitCode = error.exitCode === 0 ? 0 : 2;
  else reportFailure(error);
}
