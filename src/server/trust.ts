/** `--trust [VOLUME=]SIDE`, which may repeat. */
import { UsageError } from '../base/errors.js';
import { choice, type ValueType } from '../base/setting.js';
import type { EngineOptions } from '../engine/engine.js';
import type { Trust } from '../engine/management.js';

export interface TrustChoice {
  readonly volume?: string;
  readonly side: Trust;
}

const SIDE = choice(['cache', 'backing']);

const TRUST_CHOICE: ValueType<TrustChoice> = {
  placeholder: '[VOLUME=]SIDE',
  parse(text) {
    const at = text.lastIndexOf('=');
    return { volume: at < 0 ? undefined : text.slice(0, at), side: SIDE.parse(text.slice(at + 1)) };
  },
};

export const TRUST = {
  type: TRUST_CHOICE,
  repeats: true,
  help: 'which side, cache or backing, wins if an array has moved on without the cache',
  onlyAsFlag: 'here would settle every later conflict unasked: remove it, and give --trust for one start',
} as const;

/** Either choice destroys data, so choices that contradict each other are refused and none simply comes last. */
export function combineTrust(choices: readonly TrustChoice[] = []): EngineOptions['trust'] {
  const sides = new Map<string | undefined, Trust>();
  for (const { volume, side } of choices) {
    if ((sides.get(volume) ?? side) !== side)
      throw new UsageError(`--trust names both sides${volume === undefined ? '' : ` for volume ${volume}`}: give one`);
    sides.set(volume, side);
  }
  if (!sides.has(undefined)) return sides.size === 0 ? undefined : (Object.fromEntries(sides) as Record<string, Trust>);
  if (sides.size === 1) return sides.get(undefined);
  throw new UsageError('with several volumes, each --trust names its own: write --trust VOLUME=SIDE');
}
