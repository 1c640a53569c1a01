#!/busybox sh
# The guest's first process. Its root is the host's, read-only, under a layer in memory that takes every write.
set -e
/busybox mkdir -p /bin /host /layer /new
/busybox --install -s /bin
export PATH=/bin
for module in $(cat /modules); do insmod "/$module"; done

mount -t 9p -o ro,trans=virtio,version=9p2000.L,msize=512000,cache=loose host /host
mount -t tmpfs layer /layer
mkdir /layer/upper /layer/work
mount -t overlay -o lowerdir=/host,upperdir=/layer/upper,workdir=/layer/work root /new
mount -t proc proc /new/proc
mount -t sysfs sysfs /new/sys
mount -t devtmpfs dev /new/dev
mount -t tmpfs run /new/run
mkdir -p /new/dev/shm /new/run/lock /new/share /new/var/lib/hibachi
# The guest's servers keep their claims here, and must not see the host's.
mount -t tmpfs state /new/var/lib/hibachi
mount -t tmpfs shm /new/dev/shm
mount -t 9p -o trans=virtio,version=9p2000.L,msize=512000 share /new/share
ip link set lo up

cp /agent.sh /new/run/
mkdir -p /new/usr/lib/modules /new/run/bin
ln -sfnT "$(cat /module-folder)" "/new/usr/lib/modules/$(uname -r)"
ln -s /proc/self/fd /new/dev/fd
for stream in 0:stdin 1:stdout 2:stderr; do ln -s "/proc/self/fd/${stream%:*}" "/new/dev/${stream#*:}"; done

# The kernel passes words of its command line that it does not know as variables.
if [ -n "${guest_name:-}" ]; then hostname "$guest_name"; fi
if [ -n "${guest_systemd:-}" ]; then
  # None of the host's services and mounts, and no sign of a container, in which udev would not run.
  rm -rf /new/etc/systemd/system /new/etc/fstab /new/etc/hostname /new/.dockerenv
  mkdir /new/etc/systemd/system
  # Slow, and the first would empty /tmp, where the project may lie.
  for unit in tmpfiles-setup tmpfiles-clean sysusers journal-flush journal-catalog-update update-utmp binfmt; do
    ln -s /dev/null "/new/etc/systemd/system/systemd-$unit.service"
  done
  exec switch_root /new /bin/bash -c '/bin/bash /run/agent.sh & exec /lib/systemd/systemd --unit=basic.target --show-status=no'
fi
exec switch_root /new /bin/bash /run/agent.sh
