#!/bin/bash
# Runs the scripts that the host leaves in /share/jobs. The second serial port carries their numbers and exit codes.
export PATH=/run/bin:/usr/sbin:/usr/bin:/sbin:/bin HOME=/root LC_ALL=C.UTF-8
export LVM_SUPPRESS_FD_WARNINGS=1
# Without systemd there is no udev to wait for.
[ -n "${guest_systemd:-}" ] || export DM_DISABLE_UDEV=1 MDADM_NO_UDEV=1

exec 3<>/dev/ttyS1
stty raw -echo <&3
echo '0 0' >&3
while read -r job <&3; do
  (
    cd /run || exit
    bash -e -o pipefail "/share/jobs/$job.sh" </dev/null >"/share/jobs/$job.out" 2>"/share/jobs/$job.err" 3>&-
    echo "$job $?" >&3
  ) &
done
