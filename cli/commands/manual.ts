import type { Command } from 'commander';
import { example } from '../options.js';
import { print } from '../output.js';
import { buildProgram } from '../program.js';
import { manualPage } from '../reference/manual.js';
import { outline } from '../reference/outline.js';

export function register(program: Command): void {
  program
    .command('manual')
    .description('Print the manual page, hibachi(1), in roff')
    .addHelpText('after', example('hibachi manual | man -l -'))
    .action(async () => print(manualPage(outline(await buildProgram()))));
}
