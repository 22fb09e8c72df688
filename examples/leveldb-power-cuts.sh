#!/usr/bin/env bash
# Crashes LevelDB while it takes synchronous writes. It must open, and have each key that it acknowledged.
# It needs a C compiler and LevelDB's headers.
# Usage: leveldb-power-cuts.sh [flags of memsfs test]
set -euo pipefail

build=$(mktemp -d)
trap 'rm -r "$build"' EXIT
cc -x c -o "$build/keys" - -lleveldb << 'END'
#include <leveldb/c.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* keys put|get COUNT */
int main(int, char **words) {
    static char value[20000];
    char *error = NULL;
    leveldb_options_t *options = leveldb_options_create();
    leveldb_options_set_create_if_missing(options, 1);
    leveldb_options_set_write_buffer_size(options, 64 << 10);
    leveldb_writeoptions_t *synchronous = leveldb_writeoptions_create();
    leveldb_writeoptions_set_sync(synchronous, 1);
    leveldb_t *db = leveldb_open(options, "db", &error);
    for (int key = 0; !error && key < atoi(words[2]); key++) {
        size_t length = 0;
        memset(value, 'a' + key, sizeof value);
        if (!strcmp(words[1], "put")) {
            leveldb_put(db, synchronous, (char *)&key, sizeof key, value, sizeof value, &error);
            if (!error) printf("%d\n", key);
            continue;
        }
        char *found = leveldb_get(db, leveldb_readoptions_create(), (char *)&key, sizeof key, &length, &error);
        if (!error && (length != sizeof value || memcmp(found, value, length))) error = "a key is lost";
    }
    if (error) return fprintf(stderr, "%s\n", error), 1;
    leveldb_close(db);
}
END

memsfs test --setup "$build/keys put 0" --run "$build/keys put 10" --check "$build/keys get \$(wc -l < \$MEMSFS_OUTPUT)" "$@"
