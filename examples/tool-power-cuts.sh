#!/usr/bin/env bash
# Crashes `sed -i` or `gzip` while it replaces a file. The old or the new one must be there, whole.
# Usage: tool-power-cuts.sh sed|gzip|gzip-synchronous [flags of memsfs test]
set -euo pipefail

declare -A run=([sed]='sed -i 1d file' [gzip]='gzip file' [gzip-synchronous]='gzip --synchronous file')
check='seq 2000 | cmp -s - file || seq 2 2000 | cmp -s - file || { gzip -t file.gz && test -s file.gz; }'

exec memsfs test --setup 'seq 2000 > file' --run "${run[$1]}" --check "$check" "${@:2}"
