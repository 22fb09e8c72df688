#!/usr/bin/env bash
# Tests a filesystem itself: it must mount and check clean after each power cut, with every file that was synced.
# Usage: filesystem-power-cuts.sh [flags of memsfs test]
#    as: filesystem-power-cuts.sh --on ext4 -o barrier=0
#    or: filesystem-power-cuts.sh --raid 5 --members 3 --fault 'wear --tip-mttf 1min' --fault power-cut
set -euo pipefail

# shellcheck disable=SC2016 # The shells of the run and of the check expand these.
exec memsfs test --setup 'for n in $(seq 8); do mkdir "old-$n"; seq 5000 > "old-$n/file"; done' \
    --run 'for n in $(seq 8); do
        mkdir "$n" && seq "${n}000" > "$n/new" && mv "$n/new" "$n/file" && rm -r "old-$n" &&
        sync "$n/file" "$n" . && echo "$n"; done' \
    --check 'while read -r n; do seq "${n}000" | cmp - "$n/file" || exit; done < "$MEMSFS_OUTPUT"' "$@"
