// A load for a file system in the guest, and the check that it lost nothing that was synced.
import { awaitLines, sharedLines } from './rig.js';

export class SyncedFiles {
  #guest;
  #folder;
  #list;
  #loads = 0;

  constructor(guest, folder) {
    this.#guest = guest;
    this.#folder = folder;
    this.#list = `synced${folder.replaceAll('/', '-')}`;
  }

  get count() {
    return sharedLines(this.#guest, this.#list).length;
  }

  /**
   * Writes files until it is stopped, or until one fails. Each is listed, with the checksum of its source, only once it
   * and its folder are synced. `ended` and `stop` give the load's exit code and output. Pauses leave the guest's one
   * processor to other work.
   */
  write({ pauseSeconds = 0 } = {}) {
    const [guest, folder, list, load] = [this.#guest, this.#folder, this.#list, ++this.#loads];
    const ended = guest.run(
      `
      for ((n = 0; ; n++)); do
        [ ! -e /run/enough-${list}-${load} ] || break
        file=${folder}/${load}-$n
        sum=$(head -c $((20000 + n % 7 * 50000)) /dev/urandom | tee $file | md5sum)
        sync $file ${folder}
        echo "\${sum% *} $file" >>/share/${list}
        ${pauseSeconds > 0 ? `sleep ${pauseSeconds}` : ''}
      done`,
      { timeoutMs: 3_600_000 },
    );
    return {
      ended,
      more: (count) => awaitLines(guest, list, this.count + count, ended),
      stop: () => guest.sh(`touch /run/enough-${list}-${load}`).then(() => ended),
    };
  }

  /** How many of the listed files read back right. It rejects, with their names, if any do not. */
  async verify() {
    const checked = await this.#guest.sh(`md5sum --check /share/${this.#list}`);
    return checked.match(/: OK$/gm).length;
  }
}
