/** zstd for single pages. A page is too short to learn its own patterns from, so a dictionary can supply them. */
import { createRequire } from 'node:module';
import { UsageError } from '../../base/errors.js';
import { PAGE_BYTES } from '../../block/page.js';

const LEVEL = 1;
const DICTIONARY_SAMPLES = 128;
const SAMPLE_BYTES = 512;
/** One page in this many gives a sample. */
const SAMPLE_EVERY = 4;
/** Zeroes lead the dictionary, so that zstd never takes a host's bytes for the header of a trained one. */
const LEAD_BYTES = 8;

/** What is used of zstd-napi's binding. The package is optional, so its own types may be absent. */
interface Zstd {
  readonly CCtx: new () => {
    compress(into: Uint8Array, from: Uint8Array, level: number): number;
    compressUsingCDict(into: Uint8Array, from: Uint8Array, dictionary: object): number;
  };
  readonly DCtx: new () => {
    decompress(into: Uint8Array, from: Uint8Array): number;
    decompressUsingDDict(into: Uint8Array, from: Uint8Array, dictionary: object): number;
  };
  readonly CDict: new (content: Uint8Array, level: number) => object;
  readonly DDict: new (content: Uint8Array) => object;
  compressBound(bytes: number): number;
}

export function loadZstd(): Zstd {
  try {
    return createRequire(import.meta.url)('zstd-napi/binding.js') as Zstd;
  } catch (cause) {
    const advice = 'Install it with `npm install zstd-napi`, or set compression to off';
    throw new UsageError(`compression needs the optional package zstd-napi, which cannot be loaded. ${advice}`, {
      cause,
    });
  }
}

export class Compressor {
  private readonly zstd = loadZstd();
  private readonly packer = new this.zstd.CCtx();
  private readonly unpacker = new this.zstd.DCtx();
  private readonly output = new Uint8Array(this.zstd.compressBound(PAGE_BYTES));
  /** Until the dictionary is made. */
  private samples: Uint8Array | undefined;
  private shrunkPages = 0;
  private dictionary: { readonly packing: object; readonly unpacking: object } | undefined;

  constructor(wantsDictionary: boolean) {
    if (wantsDictionary) this.samples = new Uint8Array(LEAD_BYTES + DICTIONARY_SAMPLES * SAMPLE_BYTES);
  }

  /** Valid until the next call. Undefined if it would be longer than `limitBytes`. */
  compress(page: Uint8Array, limitBytes: number): Uint8Array | undefined {
    const { packer, output, dictionary } = this;
    const bytes = dictionary
      ? packer.compressUsingCDict(output, page, dictionary.packing)
      : packer.compress(output, page, LEVEL);
    if (bytes > limitBytes) return undefined;
    if (this.samples) this.sample(page, this.samples);
    return output.subarray(0, bytes);
  }

  /** A page from before the dictionary never refers to it, and so unpacks the same with it. */
  decompress(packed: Uint8Array, into: Uint8Array): boolean {
    const { unpacker, dictionary } = this;
    const bytes = dictionary
      ? unpacker.decompressUsingDDict(into, packed, dictionary.unpacking)
      : unpacker.decompress(into, packed);
    return bytes === PAGE_BYTES;
  }

  /** Takes each part of a page in turn, from pages that shrink: noise would only crowd the dictionary. */
  private sample(page: Uint8Array, samples: Uint8Array): void {
    const taken = this.shrunkPages++ / SAMPLE_EVERY;
    if (!Number.isInteger(taken)) return;
    const from = (taken * SAMPLE_BYTES) % PAGE_BYTES;
    samples.set(page.subarray(from, from + SAMPLE_BYTES), LEAD_BYTES + taken * SAMPLE_BYTES);
    if (taken + 1 < DICTIONARY_SAMPLES) return;
    this.dictionary = { packing: new this.zstd.CDict(samples, LEVEL), unpacking: new this.zstd.DDict(samples) };
    this.samples = undefined;
  }
}
