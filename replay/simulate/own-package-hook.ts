/** A module hook that resolves this package's name to the running copy. */
import type { ResolveHook } from 'node:module';

export const resolve: ResolveHook = (specifier, context, next) =>
  next(specifier === 'hibachi-cache' ? new URL('../../index.js', import.meta.url).href : specifier, context);
