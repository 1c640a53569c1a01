/** What the control socket accepts. An unknown field is refused, not ignored: it may be a newer client's safeguard. */
import { z } from 'zod';
import { HibachiError } from '../../base/errors.js';
import { VERSION } from '../../base/version.js';
import type { CacheService } from './service.js';

const text = z.string().optional();
const flag = z.boolean().optional();

const FIELDS = {
  status: z.strictObject({}),
  attach: z.strictObject({
    backing: z.string(),
    name: z.string(),
    id: text,
    adopt: flag,
    force: flag,
    volatile: flag,
    takeOver: flag,
    readOnly: flag,
    lun: z.number().optional(),
    serial: text,
    naa: text,
  }),
  detach: z.strictObject({ name: z.string(), discardDirty: flag, force: flag }),
  drain: z.strictObject({ volume: text }),
  freeze: z.strictObject({ volume: text }),
  verify: z.strictObject({}),
  resize: z.strictObject({ sizeBytes: z.int().positive().optional() }),
  set: z.strictObject({ key: z.string(), value: z.string(), volume: text }),
  reload: z.strictObject({ config: text, dryRun: flag }),
} satisfies Record<keyof CacheService, z.ZodType>;

const REQUEST = z.object({ call: z.object(FIELDS).keyof(), fields: z.record(z.string(), z.unknown()) });

export function checkRequest(message: unknown): z.infer<typeof REQUEST> {
  const refusal = (what: string): HibachiError =>
    new HibachiError(`the server, version ${VERSION}, does not understand ${what}: restart it after an upgrade`);
  const request = REQUEST.safeParse(message).data;
  if (!request) throw refusal('this request');
  const issue = FIELDS[request.call].safeParse(request.fields).error?.issues[0];
  if (!issue) return request;
  const field = String(issue.code === 'unrecognized_keys' ? issue.keys[0] : issue.path[0]);
  throw refusal(`the field ${JSON.stringify(field.slice(0, 64))} of ${request.call}`);
}
