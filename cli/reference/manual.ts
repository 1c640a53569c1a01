import { VERSION } from '../../src/base/version.js';
import type { CommandOutline } from './outline.js';

const CLOSING_SECTIONS = {
  'EXIT STATUS': [
    ['0', 'Success.'],
    ['1', 'A failure. The message names the cause and the next step.'],
    ['2', 'Wrong usage: a flag, an argument or a line of the config file.'],
  ],
  SIGNALS: [
    ['SIGINT, SIGTERM', 'serve drains, then exits. With --keep-dirty, or at a second signal, it exits at once.'],
  ],
  ENVIRONMENT: [
    ['HIBACHI_DEBUG', 'If set, an error comes with its stack trace.'],
    ['NOTIFY_SOCKET', 'Where serve tells systemd that it is ready.'],
  ],
  FILES: [
    ['/etc/hibachi/hibachi.toml', 'The config file that the systemd unit names.'],
    ['/run/hibachi, /tmp', 'Where a server keeps the private folder of its control socket.'],
  ],
};

function roff(text: string): string {
  return text
    .replaceAll('\\', '\\e')
    .replaceAll('-', '\\-')
    .replaceAll("'", '\\(aq')
    .replaceAll('`', '\\(ga')
    .replace(
      /[^\n -~]/gu,
      (character) => `\\[u${character.codePointAt(0)!.toString(16).toUpperCase().padStart(4, '0')}]`,
    )
    .replace(/^\./gm, '\\&.');
}

const item = (term: string, text: string): string[] => ['.TP', `\\fB${roff(term)}\\fR`, roff(text) || '\\&'];

function examples(lines: readonly string[]): string[] {
  return lines.flatMap((line) => ['.IP $ 2', roff(line)]);
}

function section(command: CommandOutline): string[] {
  return [
    `.SS ${roff(command.usage)}`,
    roff(command.description),
    ...command.operands.flatMap(({ term, description }) => item(term, description)),
    ...command.flags
      .filter(({ long }) => long !== '--help')
      .flatMap(({ term, description }) => item(term, description)),
    ...examples(command.examples),
  ];
}

/** hibachi(1), in the man macros. */
export function manualPage([program, ...commands]: readonly CommandOutline[]): string {
  return [
    `.TH HIBACHI 1 "" "hibachi ${VERSION}"`,
    '.nh',
    '.ad l',
    '.SH NAME',
    `hibachi \\- ${roff(program.description)}`,
    '.SH SYNOPSIS',
    roff(program.usage),
    '.SH DESCRIPTION',
    roff('hibachi keeps clean pages in DRAM and dirty ones in NVRAM, and serves its volumes over NBD and iSCSI.'),
    roff('Sizes are binary in every spelling: 8M, 8MiB, 8mb. An address is HOST:PORT, [::1]:PORT or unix:PATH.'),
    roff('Results go to standard output, progress and logs to standard error.'),
    ...program.flags.flatMap(({ term, description }) => item(term, description)),
    '.SH COMMANDS',
    ...commands.filter(({ subcommands }) => subcommands.length === 0).flatMap(section),
    ...Object.entries(CLOSING_SECTIONS).flatMap(([title, rows]) => [
      `.SH ${title}`,
      ...rows.flatMap(([term, text]) => item(term, text)),
    ]),
    '.SH EXAMPLES',
    ...examples(program.examples),
    '.SH SEE ALSO',
    roff('mdadm(8), nbdinfo(1), nbd-client(8), iscsiadm(8), fio(1), and the docs folder of the package.'),
  ].join('\n');
}
