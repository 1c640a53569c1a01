import { InvalidArgumentError } from 'commander';
import { UsageError } from '../src/base/errors.js';

/** Adapts a parser to commander, which then names the flag in the error. */
export function parsedBy<T>(parse: (text: string) => T): (text: string) => T {
  return (text) => {
    try {
      return parse(text);
    } catch (error) {
      throw error instanceof UsageError ? new InvalidArgumentError(error.message) : error;
    }
  };
}

/** For a flag that may repeat. */
export function repeated<T>(parse: (text: string) => T): (text: string, earlier?: T[]) => T[] {
  return (text, earlier = []) => [...earlier, parsedBy(parse)(text)];
}

/** For a flag that takes a comma-separated list, and may repeat. */
export function listOf<T>(parse: (text: string) => T): (text: string, earlier?: T[]) => T[] {
  return (text, earlier = []) => [...earlier, ...text.split(',').map((item) => parsedBy(parse)(item.trim()))];
}

/** The end of every command's help: `.addHelpText('after', example('hibachi …'))`. */
export function example(...lines: string[]): string {
  return `\nExample:\n${lines.map((line) => `  ${line}`).join('\n')}`;
}
