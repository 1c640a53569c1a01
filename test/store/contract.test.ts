import { SectorMerger } from '../../src/store/drivers/sector-merger.js';
import { describeStoreContract } from './contract.js';

describeStoreContract((device, sectorBytes) => new SectorMerger(device, sectorBytes));
