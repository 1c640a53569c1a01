import type { Command } from 'commander';
import { advise } from '../../replay/advise/advise.js';
import { parseTarget, type Target } from '../../replay/advise/choice.js';
import { HARDWARE_DEFAULTS as DEFAULTS, hardwareFrom } from '../../replay/advise/hardware.js';
import { adviceLegend, explainAdvice, frontierTable } from '../../replay/advise/wording.js';
import { parseCacheSize } from '../../replay/simulate/shares.js';
import { decimal } from '../../src/base/setting.js';
import { parseSize } from '../../src/base/units.js';
import { example, listOf, parsedBy } from '../options.js';
import { formatTable, note, plain, print, printJson, withProgress } from '../output.js';
import { addSettingOptions, checkOutputs, settingsFrom, threadsFrom, type SweepFlags } from '../simulate-options.js';
import { printTraceNotes, traceOptionsFrom } from '../trace-options.js';

interface Flags extends SweepFlags {
  readonly json?: boolean;
  readonly report?: string;
  readonly budget?: number;
  readonly maxPower?: number;
  readonly minLife?: number;
  readonly target?: Target;
  readonly dramPrice?: number;
  readonly nvramPrice?: number;
  readonly dramPower?: number;
  readonly nvramPower?: number;
  readonly ratedDwpd?: number;
  readonly ratedYears?: number;
  readonly deviceSize?: number;
}

export function register(program: Command): void {
  const amount = parsedBy(decimal(1e-6, 1e12).parse);
  const command = program
    .command('advise')
    .description('find how much DRAM and NVRAM to buy for a workload, and which policy to run')
    .argument('<trace>', 'a file, plain or gzipped, or - for standard input')
    .option('--json', 'print every configuration as JSON')
    .option('--report <file.html>', 'write a page that plots speed against cost and power')
    .optionsGroup('The goal:')
    .option('--budget <cost>', 'find the fastest that costs no more, in the currency of the prices', amount)
    .option(
      '--target <goal>',
      'find the cheapest that reaches 3x, 60% (read hits), 5000iops or 2ms',
      parsedBy(parseTarget),
    )
    .option('--max-power <watts>', 'draw no more than this', amount)
    .option('--min-life <years>', 'the NVRAM device must last this long', amount)
    .optionsGroup('The hardware:')
    .option('--dram-price <cost>', `of a GiB (default: ${DEFAULTS.dramPrice}, so costs are in GiB of DRAM)`, amount)
    .option('--nvram-price <cost>', `of a GiB (default: ${DEFAULTS.nvramPriceShare} of DRAM's)`, amount)
    .option('--dram-power <mW>', `of a GiB (default: ${DEFAULTS.dramMilliwatts})`, amount)
    .option('--nvram-power <mW>', `of a GiB (default: ${DEFAULTS.nvramMilliwatts})`, amount)
    .option(
      '--rated-dwpd <count>',
      `drive writes a day that NVRAM is rated for (default: ${DEFAULTS.ratedDwpd})`,
      amount,
    )
    .option('--rated-years <years>', `the span of that rating (default: ${DEFAULTS.ratedYears})`, amount)
    .option('--device-size <size>', 'the whole NVRAM device, over which wear spreads', parsedBy(parseSize))
    .optionsGroup('What to try:')
    .option('--policy <list>', 'names, or files such as ./mine.js (default: all that can serve)', listOf(String))
    .option('--dram <sizes>', "as 64M or 10% (default: a search up to the trace's footprint)", listOf(parseCacheSize))
    .option('--nvram <sizes>', '(default: likewise)', listOf(parseCacheSize));
  addSettingOptions(command)
    .addHelpText('after', example('hibachi advise web.csv --dram-price 4 --budget 200 --report advice.html'))
    .action(run);
}

async function run(trace: string, flags: Flags): Promise<void> {
  checkOutputs({ '--report': flags.report }, [trace]);
  const advice = await withProgress('Simulating', (onProgress) =>
    advise(trace, {
      goal: { budget: flags.budget, target: flags.target, maxWatts: flags.maxPower, minLifeYears: flags.minLife },
      hardware: hardwareFrom({
        ...flags,
        dramMilliwatts: flags.dramPower,
        nvramMilliwatts: flags.nvramPower,
        deviceBytes: flags.deviceSize,
      }),
      policies: flags.policy,
      settings: settingsFrom(flags),
      dramBytes: flags.dram,
      nvramBytes: flags.nvram,
      traceOptions: traceOptionsFrom(flags),
      threads: threadsFrom(flags),
      onProgress,
    }),
  );
  printTraceNotes(advice.trace, advice.notes);
  if (flags.json) {
    printJson(advice);
  } else {
    print(formatTable(frontierTable(advice.costFrontier, advice.recommendation, 'cost')));
    print(['', ...adviceLegend(advice), '', ...explainAdvice(advice)].map(plain).join('\n'));
  }
  if (flags.report === undefined) return;
  const { writeAdviceReport } = await import('../../replay/report/advice-report.js');
  writeAdviceReport(flags.report, advice);
  note(plain(`Wrote ${flags.report}.`));
}
