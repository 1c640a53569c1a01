import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { SysfsDevice } from '../../src/linux/sysfs.js';
import { scratchFolder } from '../support/run.js';

/** A tree laid out as Linux 6.1 lays out /sys. It also serves as the options of the functions under test. */
export class FakeSysfs {
  root = scratchFolder();
  tables = new Map();
  folders = new Map();
  readTable = (number) => this.tables.get(number);

  device(name) {
    return SysfsDevice.all(this.root).find((device) => device.name === name);
  }

  number(name) {
    return this.device(name).attribute('dev');
  }

  set(name, attributes) {
    for (const [attribute, value] of Object.entries(attributes)) {
      const path = join(this.folders.get(name), attribute);
      mkdirSync(dirname(path), { recursive: true });
      writeFileSync(path, `${value}\n`);
    }
  }

  disk(name, attributes = {}, parent = join(this.root, 'sys', 'devices')) {
    this.folders.set(name, join(parent, name));
    this.set(name, { dev: `8:${this.folders.size}`, size: 2 ** 24, ...attributes });
    this.link(name, join(this.root, 'sys', 'class', 'block', name));
    return name;
  }

  partition(whole, start) {
    return this.disk(`${whole}p${start}`, { partition: 1, start }, this.folders.get(whole));
  }

  /** `members` is a count of disks in sync, or each member's state. */
  array(name, level, members, attributes = {}) {
    const states = Array.isArray(members) ? members : Array(members).fill('in_sync');
    const md = {
      ...{ array_state: 'clean', level, raid_disks: states.length, chunk_size: 524288, layout: 2 },
      ...{ degraded: states.filter((state) => !state.includes('in_sync')).length, consistency_policy: 'bitmap' },
      ...{ sync_action: 'idle', sync_completed: 'none', sync_speed: 'none', reshape_position: 'none' },
      ...attributes,
    };
    this.disk(name, Object.fromEntries(Object.entries(md).map(([key, value]) => [`md/${key}`, value])));
    states.forEach((state, slot) => this.member(name, state, state.includes('faulty') ? 'none' : slot));
    return name;
  }

  /** An array of devices that exist already. */
  stack(name, level, devices) {
    this.array(name, level, 0, { raid_disks: devices.length });
    devices.forEach((device, slot) => this.member(name, 'in_sync', slot, device));
    return name;
  }

  member(array, state, slot, disk = this.disk(`disk${this.folders.size}`)) {
    this.set(array, { [`md/dev-${disk}/state`]: state, [`md/dev-${disk}/slot`]: slot });
    this.link(disk, join(this.folders.get(array), 'slaves', disk));
  }

  /** `segments` are `[sectors, device, firstSector]`, or lines of the table with `below` naming the devices. */
  volume(name, segments, below = segments.map(([, device]) => device)) {
    let size = 0;
    const lines = segments.map((segment) => {
      if (typeof segment === 'string') return segment;
      size += segment[0];
      return `${size - segment[0]} ${segment[0]} linear ${this.number(segment[1])} ${segment[2]}`;
    });
    this.disk(name, { 'dm/name': `vg-${name}`, size });
    this.tables.set(this.number(name), `${lines.join('\n')}\n`);
    for (const device of new Set(below)) this.link(device, join(this.folders.get(name), 'slaves', device));
    return name;
  }

  link(name, path) {
    mkdirSync(dirname(path), { recursive: true });
    symlinkSync(this.folders.get(name), path);
  }
}
