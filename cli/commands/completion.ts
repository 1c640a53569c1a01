import { Argument, type Command } from 'commander';
import { example } from '../options.js';
import { print } from '../output.js';
import { buildProgram } from '../program.js';
import { COMPLETIONS } from '../reference/completion.js';
import { outline } from '../reference/outline.js';

export function register(program: Command): void {
  program
    .command('completion')
    .description('Print a script that completes commands and flags in a shell')
    .addArgument(new Argument('<shell>', 'bash, zsh or fish').choices(Object.keys(COMPLETIONS)))
    .addHelpText('after', example('source <(hibachi completion bash)'))
    .action(async (shell: keyof typeof COMPLETIONS) => print(COMPLETIONS[shell](outline(await buildProgram()))));
}
