#!/busybox sh
# shellcheck shell=dash
# The guest's first process. It mounts the host's files, runs the command and powers off.
set -e
exchange=/run/vm

if [ "$1" != mounted ]; then
    /busybox mkdir -p /bin /host /memory /new
    /busybox --install -s /bin
    for module in /module-*; do
        insmod "$module"
    done
    mount -t 9p -o ro,trans=virtio,msize=512000,cache=loose root /host
    mount -t tmpfs -o size=75% memory /memory
    mkdir -m 755 /memory/upper /memory/work
    mount -t overlay -o lowerdir=/host,upperdir=/memory/upper,workdir=/memory/work root /new
    mount -t proc proc /new/proc
    mount -t sysfs sys /new/sys
    mount -t debugfs debug /new/sys/kernel/debug
    mount -t devtmpfs dev /new/dev
    mount -t tmpfs -o mode=755 run /new/run
    mkdir -p /new/dev/pts /new/dev/shm /new/usr/lib/modules /new/run/lock "/new$exchange"
    mount -t devpts pts /new/dev/pts
    mount -t tmpfs shm /new/dev/shm
    ln -s /proc/self/fd /new/dev/fd
    ln -s fd/0 /new/dev/stdin
    ln -s fd/1 /new/dev/stdout
    ln -s fd/2 /new/dev/stderr
    mount -t 9p -o ro,trans=virtio,msize=512000,cache=loose modules /new/usr/lib/modules
    mount -t 9p -o trans=virtio,msize=512000 exchange "/new$exchange"
    cp /busybox /init /new/run/
    exec switch_root /new /run/busybox sh /run/init mounted
fi

ip link set lo up
mkfifo /run/stdout /run/stderr
cat /run/stdout >>"$exchange/stdout" &
copiers=$!
cat /run/stderr >>"$exchange/stderr" &
copiers="$copiers $!"
status=0
/bin/sh "$exchange/command" </dev/null >/run/stdout 2>/run/stderr || status=$?
echo "$status" >"$exchange/status"
# What the command left running may hold its output open.
(sleep 5 && reboot -nf) &
# shellcheck disable=SC2086 # two process ids
wait $copiers
# QEMU ends in place of rebooting.
reboot -nf
