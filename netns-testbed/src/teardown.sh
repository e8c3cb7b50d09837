#!/bin/sh
# Removes the mesh whose folder is $1 once standard input closes, unless a line comes first.
read -r _ && exit 0
for path in "/run/netns/testbed.${1##*/}".*; do
    [ -e "$path" ] || continue
    for pid in $(ip netns pids "${path##*/}"); do
        kill -KILL "$pid"
    done
    echo "netns delete ${path##*/}"
done | ip -force -batch -
rm -rf "$1"
