#!/usr/bin/env bash
# Tests that test.sh stops a check that hangs: at the time limit, and on Ctrl-C. It builds nothing.
set -euo pipefail
# shellcheck source=scripts/lib/signals.sh
source "$(dirname "${BASH_SOURCE[0]}")/lib/signals.sh"
restore_signals "$0" "$@"
cd "$(dirname "${BASH_SOURCE[0]}")/.."
# shellcheck source=scripts/lib/await.sh
source scripts/lib/await.sh

work=$(mktemp -d) run=''
finish() {
  [[ -z $run ]] || end_processes "-$run"
  rm -rf "$work"
}
trap finish EXIT
trap 'exit 130' INT TERM

fail() {
  echo "FAILED: $*" >&2
  cat "$work/log" >&2
  exit 1
}

# The first check calls cargo. This one hangs in a child, as cargo does in a test that hangs.
cat >"$work/cargo" <<'CARGO'
#!/bin/sh
sleep 600 &
echo $! >"${0%/*}/child"
wait
CARGO
chmod +x "$work/cargo"

# begin SECONDS: starts test.sh as a script's background job, so with SIGINT ignored.
begin() {
  rm -f "$work/child"
  KAIROS_CHECK_SECONDS=$1 PATH=$work:$PATH setsid scripts/test.sh lint &>"$work/log" &
  run=$!
  await "the check to hang" test -s "$work/child"
}

# An orphan stays a zombie where the first process reaps nothing, as in many containers.
child_has_ended() { ! grep -qs '^State:\s*[^Z[:space:]]' "/proc/$(<"$work/child")/status"; }

# expect STATUS
expect() {
  local status=0
  await_exit test.sh "$run" || status=$?
  run=''
  ((status == $1)) || fail "test.sh ended with $status, not $1"
  await "the check's child to end" child_has_ended
}

begin 600
kill -INT -- "-$run"
expect 130
echo "ok: Ctrl-C stops a run that was started with SIGINT ignored"

begin 5
expect 1
grep -q '^TIMEOUT .* install the tools$' "$work/log" || fail "the summary does not name the check"
echo "ok: a check that hangs fails by name"
