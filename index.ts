/** The public interface of `hibachi-cache`. docs/library.md explains it. Nothing else in the package is kept stable. */

export { VERSION } from './src/base/version.js';
export { BlockError, HibachiError, UsageError, type BlockErrorCode } from './src/base/errors.js';
export { formatSize, parseSize } from './src/base/units.js';
export { parseAddress, type Address } from './src/net/address.js';
export type { Log } from './src/base/log.js';
export type { Schema, Setting, SettingTexts, ValueType } from './src/base/setting.js';

// Block devices
export type { BlockDevice, CallOptions, DeviceInfo, Extent, SharedDevice } from './src/block/block-device.js';
export type { Completion } from './src/base/steps.js';
export { Cancellation } from './src/base/cancellation.js';
export type { Export, ExportState, ExportTable, ScsiIdentity } from './src/block/export.js';
export type { ArrayGeometry } from './src/block/geometry.js';
export type { Backing, BackingIdentity } from './src/block/backing.js';
export { openBacking, reopenBacking } from './src/backing/open.js';
export { openNbdBacking, type NbdBackingOptions } from './src/backing/nbd-backing.js';

// A cache on a file or device, as the commands use it
export { createCache, type CreateCacheOptions } from './src/server/create-cache.js';
export { Cache, type CacheOptions, type Serving } from './src/server/cache.js';
export { findServer } from './src/server/control/client.js';
export { readStatus } from './src/server/operate.js';
export { verifyCache, type CheckOptions, type CheckResult } from './src/server/check.js';
export type {
  AttachRequest,
  CacheService,
  CacheStatus,
  LiveStatus,
  OfflineStatus,
  ReloadReport,
} from './src/server/control/service.js';

// The engine alone, for a driver or backing of one's own
export { Engine, type EngineOptions } from './src/engine/engine.js';
export { ENGINE_SETTINGS } from './src/engine/settings.js';
export type { CheckReport, DrainReport, EngineStatus, Management, VolumeStatus } from './src/engine/management.js';
export {
  type DriverInfo,
  type NvramDriver,
  formatCache,
  openCacheDevice,
  type CacheDeviceOptions,
} from './src/store/devices.js';

// Servers
export { startNbdServer, type NbdServer, type NbdServerOptions } from './src/frontend/nbd/server.js';
export { AllowList } from './src/net/allow-list.js';
export { NBD_SETTINGS } from './src/frontend/nbd/settings.js';
export { startIscsiServer, type IscsiServer, type IscsiServerOptions } from './src/frontend/iscsi/server.js';
export type { ChapOptions } from './src/frontend/iscsi/authentication.js';

// Policies
export { findPolicy, POLICIES } from './src/policy/registry.js';
export { definePolicy, type OrderContext, type PolicyRecipe } from './src/policy/define-policy.js';
export type { CleanCache, DirtyCache } from './src/policy/parts/caches.js';
export { DEMAND, PREFETCH, READ_AHEAD, STREAM, WRITE_THROUGH, type Intent } from './src/policy/contract/intent.js';
export { DRAM, NO_ENTRY, NVRAM } from './src/policy/contract/policy.js';
export type {
  Policy,
  PolicyCounters,
  PolicyDefinition,
  PolicyGauges,
  PolicyListener,
  PolicyOptions,
  RequestShape,
  Tier,
} from './src/policy/contract/policy.js';

// Traces
export { openTrace } from './replay/trace/read/open.js';
export { withRereadableTrace } from './replay/trace/read/spool.js';
export { TRACE_FORMATS } from './replay/trace/formats/registry.js';
export { FLUSH, READ, TRIM, WRITE } from './replay/trace/trace.js';
export type { RequestBatch, RequestKind, Trace, TraceFindings, TraceOptions } from './replay/trace/trace.js';
export { writeTrace, type WriteOptions } from './replay/trace/write.js';
export { generateTrace, type GeneratorOptions } from './replay/generate/generate.js';
export { analyseTrace } from './replay/stats/stats.js';
export type { TraceStats } from './replay/stats/result.js';
export { replayTrace, type ReplayOptions } from './replay/play/replay.js';
export type { ReplayResult } from './replay/play/result.js';
export { planRuns, splitCache, type RunPlan, type Sweep } from './replay/simulate/plan.js';
export { simulate, type SimulateOptions } from './replay/simulate/simulate.js';
export type { RunResult, SimulationResult } from './replay/simulate/result.js';
