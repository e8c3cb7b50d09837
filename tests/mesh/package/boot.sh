#!/bin/sh
# Runs systemd as the first process of new namespaces, on a throwaway copy of this machine's files.
# Usage: boot.sh FOLDER, an empty one to mount on.
set -e
cd "$1"
mount -t tmpfs scratch .
cd "$1"
mkdir upper work root
mount -t overlay -o lowerdir=/,upperdir=upper,workdir=work root root
cd root
mount -t proc proc proc
mount -t sysfs sys sys
mount -t cgroup2 cgroup sys/fs/cgroup
mount --rbind /dev dev
mount -t tmpfs -o mode=755 run run
pivot_root . mnt
umount -l /mnt

# Only the journal starts at boot, so nothing reaches the kernel that is shared with other tests.
rm -rf /etc/systemd/system/* /lib/systemd/system/*.wants /lib/systemd/system-generators
mkdir /etc/systemd/system/sysinit.target.wants
ln -s /lib/systemd/system/systemd-journald.service /etc/systemd/system/sysinit.target.wants
# Container images forbid services and leave man pages out.
rm -f /usr/sbin/policy-rc.d /etc/dpkg/dpkg.cfg.d/*
# Under emulation, other packages' lists and triggers are most of the time that apt and dpkg take.
mount -t tmpfs tmp /tmp
mount -t tmpfs lists /var/lib/apt/lists
mkdir -p /tmp/dpkg/info /tmp/dpkg/updates
cp /var/lib/dpkg/status /tmp/dpkg
cp /var/lib/dpkg/info/format /tmp/dpkg/info
mount --bind /tmp/dpkg /var/lib/dpkg
exec env -i container=other /lib/systemd/systemd --unit=multi-user.target --show-status=no
