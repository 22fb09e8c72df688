#!/usr/bin/env bash
# Crashes LMDB between and during its commits, and checks that every key that it acknowledged is there.
# Usage: lmdb-power-cuts.sh [flags of memsfs test]
# shellcheck disable=SC2016 # The commands' own shells expand these.
set -euo pipefail

exec memsfs test --setup 'printf "0\n0\n" | mdb_load -T .' \
    --run 'for n in $(seq 10); do printf "key$n\n%05000d\n" "$n" | mdb_load -T . && echo "$n"; done' \
    --check 'keys=$(mdb_dump -p .) && while read -r n; do
        echo "$keys" | grep -A 1 -x " key$n" | grep -qx " 0*$n" || { echo "key $n is lost"; exit 1; }; done < $MEMSFS_OUTPUT' "$@"
