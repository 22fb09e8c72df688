#!/usr/bin/env bash
# Cuts the power under Redis with `appendfsync always`. With `keys`, each key that it acknowledged must be there, and
# with `users`, each user that `ACL SAVE` did.
# Usage: redis-power-cuts.sh keys|users [flags of memsfs test]
# shellcheck disable=SC2016 # The commands' own shells expand these.
set -euo pipefail

cli='redis-cli -e -s socket'
declare -A store=([keys]="$cli set \$n 1" [users]="$cli acl setuser \$n && $cli acl save")
declare -A list=([keys]="$cli --raw keys '*'" [users]="$cli --raw acl users")

exec memsfs test --ready "$cli ping" \
    --server 'touch users.acl; exec redis-server --port 0 --unixsocket socket --aclfile users.acl --appendonly yes --appendfsync always' \
    --run "for n in \$(seq 10); do { ${store[$1]}; } > /dev/null && echo \$n; done" \
    --check "while read -r n; do ${list[$1]} | grep -qx \$n || { echo \"\$n is lost\"; exit 1; }; done < \$MEMSFS_OUTPUT" "${@:2}"
