#!/usr/bin/env bash
# Crashes tips under a database while SQLite writes to it, and checks that nothing is lost.
# Needs memsfs and sqlite3 on the PATH.
set -euo pipefail

cd "$(mktemp -d)"
trap 'memsfs unmount mnt || true; rm -rf "$PWD"' EXIT
mkdir mnt
memsfs mkfs dev.img --set travel_um=20
memsfs mount dev.img mnt --no-host-sync
sqlite3 mnt/shop.db 'pragma journal_mode = wal; create table orders(n, note)' > /dev/null

seq -f 'insert into orders values(%g, randomblob(1000));' 2000 | sqlite3 -bail mnt/shop.db &
writer=$!
for _ in 1 2 3; do
    memsfs inject mnt crash --file shop.db --count 4
    memsfs rebuild mnt
done
wait "$writer"

memsfs status mnt
test "$(sqlite3 mnt/shop.db 'pragma integrity_check; select count(*) from orders')" = $'ok\n2000'
echo 'the database is sound, and all 2000 rows are there'
