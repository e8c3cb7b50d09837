#!/bin/sh
# Greets as odmrpd-ns3 does, and then fails.
printf '\1\0\0\0\0\0\0\0'
exit 3
