import { readdirSync } from 'node:fs';
import { join, parse } from 'node:path';
import { Command } from 'commander';
import { VERSION } from '../src/base/version.js';

/** Each file in `commands/` is named after its command and exports this. */
interface CommandModule {
  register(program: Command): void;
}

/** The program with every command, or, for a quick start, with just the one that is about to run. */
export async function buildProgram(wanted?: string): Promise<Command> {
  const program = new Command('hibachi')
    .description('A DRAM and NVRAM cache for disk arrays, and a lab for block traces')
    .version(VERSION)
    .exitOverride()
    .showHelpAfterError('(add --help for the usage and an example)')
    .addHelpText(
      'after',
      '\nExample:\n  hibachi format cache.img --size 1G --backing /dev/md0 && hibachi serve cache.img',
    );
  const names = readdirSync(join(import.meta.dirname, 'commands'))
    .filter((file) => !file.endsWith('.d.ts'))
    .map((file) => parse(file).name);
  for (const name of wanted !== undefined && names.includes(wanted) ? [wanted] : names) {
    const module = (await import(/* @vite-ignore */ `./commands/${name}.js`)) as CommandModule;
    module.register(program);
  }
  return program;
}
