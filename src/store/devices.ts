/** Cache devices as such: opening, measuring, recognising and formatting one. `open.ts` opens the store on it. */
export type { DriverInfo, NvramDriver } from './drivers/driver.js';
export { CACHE_DRIVERS, COMPLETION_MODES, openCacheDevice, type CacheDeviceOptions } from './drivers/open-device.js';
export { calibrate, type Calibration } from './calibrate/calibrate.js';
export { MIN_AREA_BYTES } from './calibrate/test-area.js';
export { formatCache } from './format/format.js';
export { checkCacheSize, MIN_CACHE_BYTES, pagesOfCache } from './format/layout.js';
export { holdsCache } from './format/record-store.js';
export { hasMagic } from './format/superblock.js';
