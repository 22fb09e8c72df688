#!/usr/bin/env bash
# Cuts the power under PostgreSQL while it updates a table and makes checkpoints. Each row must be there once, with
# every update that was acknowledged. Root's server runs as `nobody`.
# Usage: postgres-power-cuts.sh on|off [flags of memsfs test], where on or off is for full_page_writes
# shellcheck disable=SC2016 # The commands' own shells expand these.
set -euo pipefail

PATH=$PATH$(printf ':%s' /usr/lib/postgresql/*/bin)
as_user=
((EUID != 0)) || as_user='chown nobody . && exec setpriv --reuid=nobody --regid="$(id -g nobody)" --clear-groups'
server="test -d data || initdb -U test data; exec postgres -D data -h '' -k \$PWD -c full_page_writes=$1"
sql='psql -h "$PWD" -U test -d postgres -XAtq -v ON_ERROR_STOP=1'

exec memsfs test --server "$as_user sh -ec \"$server\"" --ready 'pg_isready -h "$PWD" -U test -d postgres' \
    --setup "$sql -c 'create table t as select n, 0 as updates from generate_series(1, 2000) n'" \
    --run "seq -f 'update t set updates = updates + 1; select %g; checkpoint;' 5 | $sql" \
    --check "found=\$($sql -c \"select count(*), count(distinct n) from t where updates >= \$(wc -l < \$MEMSFS_OUTPUT)\")
        echo \"rows and distinct rows: \$found\"; test \"\$found\" = '2000|2000'" "${@:2}"
