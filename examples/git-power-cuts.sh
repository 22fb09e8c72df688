#!/usr/bin/env bash
# Cuts the power under git on ext4, as root, or under a --model, and checks that the repository is sound.
# With `acknowledged` first, every commit that git had finished must be there too.
# Usage: git-power-cuts.sh [acknowledged] none|all [flags of memsfs test]
set -euo pipefail

check='git fsck --no-dangling && git status --short'
if [[ $1 == acknowledged ]]; then
    # shellcheck disable=SC2016 # The check's own shell expands it.
    check+=' && test "$(git rev-list --count HEAD)" -gt "$(wc -l < "$MEMSFS_OUTPUT")"'
    shift
fi
setup="git init -q . && git config user.name test && git config user.email test@example.com &&
git config core.fsync $1 && git commit -q --allow-empty -m start"
# shellcheck disable=SC2016 # The run's own shell expands these.
run='for n in 1 2 3; do seq "${n}000" > "$n" && git add "$n" && git commit -q -m "$n" && echo "$n"; done'

if [[ $* != *--model* ]]; then
    # Without a sync by anybody, ext4 writes nothing for five seconds. This one stands for another program's.
    run+='; touch other && sync other'
    set -- "$@" --on ext4
fi
exec memsfs test --setup "$setup" --run "$run" --check "$check" "${@:2}"
