import { choice } from '../base/setting.js';

export const TRUST = {
  type: choice(['cache', 'backing']),
  help: 'which side wins if an array was changed behind the cache',
  onlyAsFlag: 'here would settle every later conflict unasked: remove it, and give --trust for one start',
} as const;
