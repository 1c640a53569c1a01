// The manual's commands, so that guests run what readers are told to.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { PROJECT } from './guest.js';

/** The code blocks under a heading of a page in docs/. Of a `console` block, the commands without their prompts. */
export function blocksUnder(page, heading) {
  const sections = readFileSync(join(PROJECT, 'docs', page), 'utf8').split(/^##+ /m);
  const section = sections.find((text) => text.startsWith(`${heading}\n`));
  if (!section) throw new Error(`docs/${page} has no heading "${heading}"`);
  return Array.from(section.matchAll(/^```(\w+)\n([^]*?)^```/gm), ([, kind, block]) =>
    kind === 'console' ? block.replace(/^# /gm, '').replaceAll('$(npm root --global)/hibachi-cache', PROJECT) : block,
  );
}
