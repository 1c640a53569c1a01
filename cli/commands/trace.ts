import type { Command } from 'commander';
import { example } from '../options.js';
import { registerConvert, registerGenerate } from '../trace/write-commands.js';
import { registerStats } from '../trace/stats-command.js';

export function register(program: Command): void {
  const trace = program
    .command('trace')
    .description('Describe, convert and generate block traces')
    .addHelpText('after', example('hibachi trace generate server | hibachi trace stats -'));
  registerStats(trace);
  registerConvert(trace);
  registerGenerate(trace);
}
