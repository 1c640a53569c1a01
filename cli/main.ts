#!/usr/bin/env node
import { CommanderError } from 'commander';
import { messageOf, UsageError } from '../src/base/errors.js';
import { note, plain } from './output.js';
import { buildProgram } from './program.js';

// A reader such as `head` may close the pipe early; the command still finishes its work.
for (const stream of [process.stdout, process.stderr]) {
  stream.on('error', (error: NodeJS.ErrnoException) => {
    if (error.code !== 'EPIPE') throw error;
  });
}

try {
  const program = await buildProgram(process.argv[2]);
  await program.parseAsync();
} catch (error) {
  if (error instanceof CommanderError) {
    process.exitCode = error.exitCode === 0 ? 0 : 2;
  } else {
    const detail = process.env.HIBACHI_DEBUG && error instanceof Error ? error.stack : messageOf(error);
    note(`hibachi: ${detail}`.split('\n').map(plain).join('\n'));
    process.exitCode = error instanceof UsageError ? 2 : 1;
  }
}
