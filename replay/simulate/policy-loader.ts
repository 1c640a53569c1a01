import { existsSync } from 'node:fs';
import { register } from 'node:module';
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { HibachiError, messageOf, UsageError } from '../../src/base/errors.js';
import type { PolicyDefinition } from '../../src/policy/contract/policy.js';
import { findPolicy } from '../../src/policy/registry.js';
import { BELADY } from './belady.js';

export function isPolicyFile(source: string): boolean {
  return source.includes('/') || /\.[cm]?[jt]s$/.test(source);
}

/** A policy of the registry by its name, or the default export of a researcher's module by its path. */
export async function loadPolicy(source: string): Promise<PolicyDefinition> {
  if (source.trim().toLowerCase() === BELADY.name) return BELADY;
  if (!isPolicyFile(source)) return findPolicy(source);
  const path = resolve(source);
  if (!existsSync(path)) throw new UsageError(`there is no policy file ${path}: check the path`);
  let definition: Partial<PolicyDefinition> | undefined;
  try {
    definition = (await importPolicy(pathToFileURL(path).href)).default;
  } catch (error) {
    throw new HibachiError(`cannot load the policy ${source}: ${messageOf(error)}`, { cause: error });
  }
  if (typeof definition?.name !== 'string' || definition.name === '' || typeof definition.create !== 'function') {
    throw new HibachiError(`${source} is not a policy: its default export needs a name and create(options)`);
  }
  return {
    ...definition,
    name: definition.name,
    summary: definition.summary ?? '',
    settings: definition.settings ?? {},
    create: definition.create.bind(definition),
  };
}

/** A policy file may lie anywhere, so where it cannot find this package by name, it gets the running copy. */
async function importPolicy(url: string): Promise<{ default?: PolicyDefinition }> {
  const load = (from: string): Promise<{ default?: PolicyDefinition }> => import(/* @vite-ignore */ from);
  try {
    return await load(url);
  } catch (error) {
    if (!messageOf(error).includes("package 'hibachi-cache'")) throw error;
    register('./own-package-hook.js', import.meta.url);
    // Node remembers a failed import by its URL.
    return load(`${url}?with-own-package`);
  }
}
