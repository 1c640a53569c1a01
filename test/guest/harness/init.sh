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

cp /agent.sh /module-folder /new/run/
exec switch_root /new /bin/bash /run/agent.sh
