import type { Command, Option } from 'commander';

export interface FlagOutline {
  /** `--dram <size>` */
  readonly term: string;
  readonly long: string;
  readonly description: string;
  readonly takesValue: boolean;
  /** The words that the value can be, as far as they are fixed. */
  readonly choices: readonly string[];
}

export interface CommandOutline {
  /** From below the program: `['raid', 'create']`. Empty for the program itself. */
  readonly words: readonly string[];
  readonly usage: string;
  readonly description: string;
  readonly operands: readonly { term: string; description: string; choices: readonly string[] }[];
  readonly flags: readonly FlagOutline[];
  readonly subcommands: readonly { name: string; description: string }[];
  readonly examples: readonly string[];
}

/** The program and each of its commands as `--help` describes them, for the manual page and the completions. */
export function outline(command: Command, words: readonly string[] = []): CommandOutline[] {
  const help = command.createHelp();
  const children = help.visibleCommands(command).filter((child) => command.commands.includes(child));
  const own: CommandOutline = {
    words,
    usage: help.commandUsage(command),
    description: command.description(),
    operands: command.registeredArguments.map((operand) => ({
      term: operand.name(),
      description: operand.description,
      choices: operand.argChoices ?? [],
    })),
    flags: help.visibleOptions(command).map((option) => ({
      term: option.flags,
      long: option.long ?? option.flags,
      description: help.optionDescription(option),
      takesValue: option.required,
      choices: choicesOf(option),
    })),
    subcommands: children.map((child) => ({ name: child.name(), description: child.description() })),
    examples: examplesOf(command),
  };
  return [own, ...children.flatMap((child) => outline(child, [...words, child.name()]))];
}

/** In a placeholder such as `<TIME|off>`, the words in lower case stand for themselves. */
function choicesOf(option: Option): string[] {
  const words =
    option.argChoices ?? /<([^<>]*\|[^<>]*)>/.exec(`${option.flags} ${option.description}`)?.[1].split('|') ?? [];
  return words.filter((word) => /^[a-z0-9][a-z0-9.-]*$/.test(word));
}

function examplesOf(command: Command): string[] {
  let text = '';
  const { writeOut } = command.configureOutput();
  command.configureOutput({ writeOut: (part) => (text += part) }).outputHelp();
  command.configureOutput({ writeOut });
  const [, examples = ''] = text.split(/\nExamples?:\n/);
  return examples.split('\n').flatMap((line) => line.trim() || []);
}
