#!/bin/busybox sh
# shellcheck shell=dash
# The first process of an emulated board that has only busybox and odmrpd's tarball. It carries streams
# along a line of three hwsim radios, with each forwarder in turn. scripts/test-board reads its last line.
set -eu
trap 'echo "board: exit status $?"; reboot -nf' EXIT
readonly PACKETS=150

# Runs a command on a node. Its sysfs is its own, so that the daemon sees its radio there.
on() {
    local holder
    holder=$(cat "/run/$1.holder")
    shift
    nsenter -t "$holder" -n -m "$@"
}

ask() {
    local node=$1
    shift
    odmrpd "$@" --socket "/run/$node.sock"
}

# Waits until a command succeeds.
await() {
    for _ in $(seq 120); do
        "$@" >/dev/null 2>&1 && return
        sleep 0.5
    done
    echo "board: timed out on: $*"
    cat /run/*.log
    return 1
}

# Whether `odmrpd show TOPIC --json` on a node has at least so many lines with this text.
shows() {
    [ "$(ask "$1" show "$2" --json | grep -cF "$4")" -ge "$3" ]
}

boot() {
    /bin/busybox --install -s /bin
    mount -t proc proc /proc
    mount -t sysfs sys /sys
    mount -t debugfs debug /sys/kernel/debug
    mount -t devtmpfs dev /dev
    for module in /modules/*; do
        case $module in
        *hwsim*) insmod "$module" radios=3 ;;
        *) insmod "$module" ;;
        esac
    done
    tar -xzf /odmrpd.tar.gz -C /
    echo "board: $(uname -srm), $(odmrpd --version)"
}

# Two radios hear each other if their masks share a bit.
add_node() {
    local node=$1 mask=$2
    echo "$mask" >"/sys/kernel/debug/ieee80211/phy$node/hwsim/group"
    unshare -n -m sh -c "mount -t sysfs sys /sys; echo \$\$ >/run/$node.holder; exec sleep 3600" &
    await test -s "/run/$node.holder"
    /iw/run phy "phy$node" set netns "$(cat "/run/$node.holder")"
    on "$node" sh -ec "ip link set wlan$node name radio
        /iw/run dev radio set type ibss
        ip link set lo up
        ip link set radio up
        /iw/run dev radio ibss join field 2412 fixed-freq 02:00:00:00:00:01 mcast-rate 6
        ip address add 10.77.0.$((node + 1))/24 dev radio
        ip address add fd77::$((node + 1))/64 dev radio"
}

start() {
    local node=$1 forwarder=$2
    cat >"/run/$node.toml" <<TOML
forwarder = "$forwarder"
control-socket = "/run/$node.sock"
interface = [{ name = "radio" }]
group = [{ range = "239.0.0.0/8", ttl = 8 }, { range = "ff15::/16", ttl = 8 }]
TOML
    on "$node" sh -c "echo \$\$ >/run/$node.pid; exec odmrpd run --config /run/$node.toml" >"/run/$node.log" 2>&1 &
}

# The stream starts on the backbone and moves to a tree.
carry() {
    local group=$1 listener
    on 2 stream receive "$group" "$PACKETS" &
    listener=$!
    await shows 0 groups 1 "\"$group\""
    on 0 stream send "$group" "$PACKETS" &
    await sh -c "odmrpd show flows --socket /run/1.sock | grep '^$group .*tree-pays'"
    wait "$listener"
    ask 1 show flows
}

try_forwarder() {
    local node
    for node in 0 1 2; do start "$node" "$1"; done
    await shows 1 neighbors 4 '"symmetric": true'
    for node in 0 2; do await shows "$node" neighbors 2 '"symmetric": true'; done
    shows 1 status 1 "\"forwarder\": \"$1\""
    on 1 odmrpd doctor --config /run/1.toml
    carry "239.1.1.$2"
    carry "ff15::$2"
    shows 1 neighbors 1 '"source": "nl80211"'
    grep -h 'prog_jited' "/proc/$(cat /run/1.pid)"/fdinfo/* | sort | uniq -c
    for node in 0 1 2; do
        kill "$(cat "/run/$node.pid")"
        await test ! -e "/run/$node.sock"
    done
    if grep -E 'WARN|ERROR' /run/*.log | grep -v 'waiting for it'; then return 1; fi
    echo "board: $1 carried both streams"
}

export PATH=/bin:/usr/bin
boot
add_node 0 1
add_node 1 3
add_node 2 2
# It holds the only C library.
rm -r /iw
try_forwarder mroute 1
try_forwarder tc 2
