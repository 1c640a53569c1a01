import type { Command } from 'commander';
import { createArray, planArray } from '../../raid/create.js';
import { describeArrays, type ArrayDescription } from '../../raid/describe.js';
import { parseChunk } from '../../raid/geometry-text.js';
import { choice } from '../../src/base/setting.js';
import { shellWord } from '../../src/base/shell-word.js';
import { example, parsedBy, repeated } from '../options.js';
import { note, plain, print, printJson } from '../output.js';
import { formatArray } from '../raid-view.js';

interface CreateFlags {
  level?: 5 | 6;
  chunk?: number;
  spare?: string[];
  ppl?: boolean;
  journal?: string;
  openWriteHole?: boolean;
  sharedDisk?: boolean;
  assumeClean?: boolean;
  destroyData?: boolean;
  dryRun?: boolean;
  json?: boolean;
}

export function register(program: Command): void {
  const raid = program
    .command('raid')
    .description('make and inspect md arrays')
    .addHelpText('after', example('hibachi raid create /dev/md0 /dev/sd[b-g]', 'hibachi raid status'));

  raid
    .command('create')
    .description('make a RAID5 or RAID6 with mdadm, from disks that are blank and idle')
    .argument('<array>', '/dev/mdN or /dev/md/NAME')
    .argument('<members...>', 'disks or partitions')
    .option('--level <5|6>', 'RAID level (default: 5)', parsedBy(parseLevel))
    .option('--chunk <size>', 'chunk size (default: 512K)', parsedBy(parseChunk))
    .option('--ppl', "close RAID5's write hole with md's partial parity log, at some cost in write speed (default)")
    .option('--journal <device>', 'close the write hole with a journal on this fast drive; RAID6 needs one')
    .option('--open-write-hole', 'keep neither, and accept that a power cut and a lost disk can damage data')
    .option('--shared-disk', 'take partitions of one disk, which fail together')
    .option('--spare <disk>', 'add a hot spare; may repeat', repeated(String))
    .option('--assume-clean', 'skip the first resync: only for disks that hold nothing but zeroes')
    .option('--destroy-data', 'take members that have data on them')
    .option('--dry-run', 'check the members and show the mdadm command, but change nothing')
    .option('--json', 'print JSON')
    .addHelpText('after', example('hibachi raid create /dev/md0 /dev/sd[b-g] --dry-run'))
    .action(create);

  raid
    .command('status')
    .description("show arrays' geometry, members, resync or reshape, and consistency policy")
    .argument('[devices...]', 'arrays, or partitions, logical volumes or files on them (default: every array)')
    .option('--json', 'print JSON')
    .addHelpText('after', example('hibachi raid status /dev/md0'))
    .action((devices: string[], flags: { json?: boolean }) => show(describeArrays(devices), flags.json));
}

function parseLevel(text: string): number {
  return Number(choice(['5', '6']).parse(text.replace(/^raid/i, '')));
}

async function create(array: string, members: string[], flags: CreateFlags): Promise<void> {
  const plan = await planArray({ ...flags, array, members, spares: flags.spare, chunkBytes: flags.chunk });
  const command = ['mdadm', ...plan.mdadmArguments];
  const line = plain(command.map(shellWord).join(' '));
  for (const warning of plan.warnings) note(`Warning: ${plain(warning)}.`);
  if (flags.dryRun) return flags.json ? printJson({ command }) : print(line);
  note(line);
  await createArray(plan);
  show(describeArrays([array]), flags.json);
  if (!flags.assumeClean) note('It can be used now, but survives the loss of a disk only once its parity is built.');
  note(`To have it assembled at boot, add the output of "mdadm --detail --brief ${array}" to mdadm.conf.`);
}

function show(arrays: readonly ArrayDescription[], json = false): void {
  if (json) printJson({ arrays: arrays.map(({ health, ...placement }) => ({ ...health, ...placement })) });
  else print(arrays.map(formatArray).join('\n\n') || 'There are no md arrays. "hibachi raid create" makes one.');
}
