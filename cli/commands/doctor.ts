import type { Command } from 'commander';
import { parseSize } from '../../src/base/units.js';
import { examine } from '../../src/server/doctor.js';
import { gatherFacts } from '../../src/server/host-facts.js';
import { example, parsedBy } from '../options.js';
import { plain, print, printJson } from '../output.js';

export function register(program: Command): void {
  program
    .command('doctor')
    .description("Check this host's set-up, and say how to mend each fault. Exits 1 if data is at risk")
    .argument('[cache]', 'a cache to check too, with its arrays')
    .option('--dram <size>', 'check that this much DRAM would fit', parsedBy(parseSize))
    .option('--json', 'print one JSON document')
    .addHelpText('after', example('hibachi doctor cache.img --dram 16G'))
    .action(async (cache: string | undefined, { dram, json }: { dram?: number; json?: boolean }) => {
      const findings = examine(await gatherFacts(cache, dram));
      if (findings.some(({ level }) => level === 'fail')) process.exitCode = 1;
      if (json) return printJson({ findings });
      for (const { level, check, finding, fix } of findings) {
        print(`${(level === 'ok' ? level : level.toUpperCase()).padEnd(5)} ${check.padEnd(13)} ${plain(finding)}`);
        if (fix !== undefined) print(`${' '.repeat(19)} Fix: ${plain(fix)}`);
      }
    });
}
