# shellcheck shell=bash
# Waiting for a condition in a test. Source this file, and define `fail`.

# await WHAT COMMAND...
await() {
  local deadline=$((SECONDS + 60))
  until "${@:2}"; do
    ((SECONDS < deadline)) || fail "gave up waiting for $1"
    sleep 0.1
  done
}
