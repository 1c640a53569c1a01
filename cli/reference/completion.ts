import type { CommandOutline } from './outline.js';

const nextWords = ({ subcommands, operands }: CommandOutline): string[] => [
  ...subcommands.map(({ name }) => name),
  ...operands.flatMap(({ choices }) => choices),
];

function bash(commands: readonly CommandOutline[]): string {
  const cases = commands.flatMap((command) => {
    const path = command.words.map((word) => ` ${word}`).join('');
    const valued = command.flags.filter(({ takesValue }) => takesValue);
    return [
      ...valued.map(({ long, choices }) => `    "${path}:${long}:"*) words="${choices.join(' ')}" ;;`),
      `    "${path}:"*:-*) words="${command.flags.map(({ long }) => long).join(' ')}" ;;`,
      `    "${path}:"*) words="${nextWords(command).join(' ')}" ;;`,
    ];
  });
  const paths = commands.slice(1).map(({ words }) => `" ${words.join(' ')}"`);
  return `_hibachi() {
  local current="\${COMP_WORDS[COMP_CWORD]}" command="" words="" word index
  for ((index = 1; index < COMP_CWORD; index++)); do
    word="\${COMP_WORDS[index]}"
    case "$command $word" in ${paths.join('|')}) command="$command $word" ;; esac
  done
  case "$command:\${COMP_WORDS[COMP_CWORD - 1]}:$current" in
${cases.join('\n')}
  esac
  COMPREPLY=()
  for word in $words; do
    case "$word" in "$current"*) COMPREPLY+=("$word") ;; esac
  done
}
complete -o default -F _hibachi hibachi`;
}

function zsh(commands: readonly CommandOutline[]): string {
  return `(( $+functions[compdef] )) || { autoload -Uz compinit && compinit; }
autoload -Uz bashcompinit && bashcompinit
${bash(commands)}`;
}

function fish(commands: readonly CommandOutline[]): string {
  const quote = (text: string): string => `'${text.replace(/[\\']/g, '\\$&')}'`;
  return commands
    .flatMap((command) => {
      const next = nextWords(command);
      const tests = command.words.map((word) => `__fish_seen_subcommand_from ${word}`);
      if (next.length > 0) tests.push(`not __fish_seen_subcommand_from ${next.join(' ')}`);
      const start = `complete -c hibachi -n ${quote(tests.join('; and '))}`;
      return [
        ...command.subcommands.map(({ name, description }) => `${start} -f -a ${name} -d ${quote(description)}`),
        ...command.operands.flatMap(({ choices }) => choices.map((choice) => `${start} -f -a ${choice}`)),
        ...command.flags.map(({ long, description, takesValue, choices }) => {
          const value = choices.length > 0 ? ` -x -a ${quote(choices.join(' '))}` : takesValue ? ' -r' : '';
          return `${start} -l ${long.slice(2)}${value} -d ${quote(description)}`;
        }),
      ];
    })
    .join('\n');
}

export const COMPLETIONS = { bash, zsh, fish };
