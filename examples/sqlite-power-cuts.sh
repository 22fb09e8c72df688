#!/usr/bin/env bash
# Cuts the power under SQLite, and checks that every row that it acknowledged is there.
# Usage: sqlite-power-cuts.sh JOURNAL_MODE SYNCHRONOUS [flags of memsfs test]
#    as: sqlite-power-cuts.sh wal full --on ext4 --runs 500
set -euo pipefail

settings="pragma journal_mode = $1; pragma synchronous = $2;"
rows="seq -f 'insert into t values(%g, randomblob(3000)); select max(n) from t;' 10"
# shellcheck disable=SC2016 # The check's own shell expands these.
check='test "$(sqlite3 db "pragma integrity_check")" = ok || { echo "the database is damaged"; exit 1; }
acknowledged=$(grep -c "^[0-9]" "$MEMSFS_OUTPUT"); found=$(sqlite3 db "select count(*) from t")
echo "$acknowledged rows were acknowledged, and $found are there"; test "$found" -ge "$acknowledged"'

exec memsfs test --setup "sqlite3 db '$settings create table t(n, filler)'" \
    --run "{ echo '$settings'; $rows; } | sqlite3 -bail db" --check "$check" "${@:3}"
