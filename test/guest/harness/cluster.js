// Two guests, alpha and beta, joined by a cable: the cluster of docs/standby.md, with one shared disk as its array.
import { execFileSync } from 'node:child_process';
import { copyFileSync, mkdtempSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { bootGuest, PROJECT, quoted } from './guest.js';

export const CLUSTER_TOOLS = ['drbdadm', 'corosync', 'pacemakerd', 'crm', 'cibadmin', 'ip'];

const MIB = 2 ** 20;
const NUMBERS = { alpha: 1, beta: 2 };
const COROSYNC = `
totem {
  version: 2
  cluster_name: test
  transport: udpu
  token: 10000
}
quorum {
  provider: corosync_votequorum
  two_node: 1
}
logging {
  to_syslog: yes
}
nodelist {
${Object.entries(NUMBERS)
  .map(([name, number]) => `node {\nname: ${name}\nnodeid: ${number}\nring0_addr: 192.0.2.${number}\n}`)
  .join('\n')}
}`;
/** DRBD's half a second for a ping is too little for emulation on a busy host. */
const DRBD_COMMON = `
global { usage-count no; }
common { net { ping-timeout 100; } disk { c-plan-ahead 0; resync-rate 100M; } }`;
/** The test is the power switch. This agent confirms only what the test has done. */
const FENCE_AGENT = `#!/bin/sh
case $(sed -n 's/^action=//p') in
  metadata) echo '<resource-agent name="fence_test"><parameters/><actions><action name="off"/><action name="monitor"/></actions></resource-agent>' ;;
  off | reboot) [ -e /share/peer-is-off ] ;;
esac`;
const FENCING = `
primitive power stonith:fence_test params pcmk_host_list="alpha beta"
property stonith-action=off
location at-first hibachi 10: alpha`;
const CONFIG = `
dram = "8M"
nbd = ["192.0.2.10:10809"]
nbd-memory = "64M"
nbd-max-connections = 16
nbd-handshake-timeout = "2m"
tls-psk = "keys.psk"`;

export class Cluster {
  #folder = mkdtempSync(join(tmpdir(), 'hibachi-cluster-'));
  guests = {};

  constructor() {
    for (const [name, bytes] of Object.entries({ alpha: 24 * MIB, beta: 24 * MIB, array: 256 * MIB })) {
      writeFileSync(join(this.#folder, name), '');
      truncateSync(join(this.#folder, name), bytes);
    }
  }

  /** With the names in /dev that the manual uses. Beta comes first, and stays. */
  async boot(name) {
    const guest = await bootGuest({
      name,
      disks: [name, 'array'].map((file) => join(this.#folder, file)),
      cable: { path: join(this.#folder, 'cable'), listens: name === 'beta' },
      modules: ['drbd', 'ext4'],
    });
    this.guests[name] = guest;
    if (this.guests.beta !== guest) rmSync(join(this.guests.beta.share, 'peer-is-off'), { force: true });
    await guest.sh(`
      ip link set eth0 up
      for network in 192.0.2 198.51.100; do ip address add $network.${NUMBERS[name]}/24 dev eth0; done
      ln -s vda /dev/nvme0n1; ln -s vdb /dev/sdb
      ln -s /run/bin/{node,hibachi} /usr/local/bin/ --force
      rm -rf /etc/hibachi /etc/drbd.d/* /var/lib/pacemaker/cib/*
      mkdir -p /etc/hibachi /mnt/volume
      echo ${quoted(CONFIG)} >/etc/hibachi/hibachi.toml
      (umask 077; echo host:${'5a'.repeat(32)} >/etc/hibachi/keys.psk)
      echo ${quoted(COROSYNC)} >/etc/corosync/corosync.conf
      echo ${quoted(DRBD_COMMON)} >/etc/drbd.d/global_common.conf
      echo ${quoted(FENCE_AGENT)} >/usr/sbin/fence_test; chmod +x /usr/sbin/fence_test
      busybox syslogd -O /share/syslog`);
    return guest;
  }

  /** Runs the manual's `crm` command on the host, where it is far quicker, and gives the cluster its result. */
  configure(command) {
    const [folder, env] = [this.#folder, { ...process.env, CIB_file: join(this.#folder, 'cib.xml') }];
    // Under emulation, monitors at their real pace would take a third of the processor.
    const shipped = readFileSync(join(PROJECT, 'packaging/pacemaker/cluster.crm'), 'utf8');
    writeFileSync(join(folder, 'cluster.crm'), shipped.replace(/interval=(\d+)s/g, 'interval=$1min'));
    writeFileSync(join(folder, 'fencing.crm'), FENCING);
    // The agents are installed only in the guests.
    const script = `cibadmin --empty >cib.xml; crm() { command crm --force "$@"; }; ${command} crm configure load update fencing.crm`;
    execFileSync('bash', ['-ec', script], { cwd: folder, env: { ...env, HOME: folder }, stdio: 'pipe' });
    for (const guest of Object.values(this.guests)) copyFileSync(env.CIB_file, join(guest.share, 'cib.xml'));
  }

  join(name) {
    return this.guests[name].sh(`
      [ ! -e /share/cib.xml ] || install -o hacluster -g haclient -m 600 /share/cib.xml /var/lib/pacemaker/cib/
      corosync
      PCMK_logfile=none setsid pacemakerd >/dev/null 2>&1 &`);
  }

  async cutPowerOfAlpha() {
    await this.guests.alpha.close();
    delete this.guests.alpha;
    writeFileSync(join(this.guests.beta.share, 'peer-is-off'), '');
  }

  async close() {
    await Promise.all(Object.values(this.guests).map((guest) => guest.close()));
    rmSync(this.#folder, { recursive: true, force: true });
  }
}
