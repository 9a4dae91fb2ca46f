# shellcheck shell=bash
# The waits of a test, each with a limit. Source this file, and define `fail`.

# await WHAT COMMAND...: waits for the command to succeed, for $patience seconds (60). It tries
# every $pause seconds (0.1).
await() {
  local deadline=$((SECONDS + ${patience:-60}))
  until "${@:2}"; do
    ((SECONDS < deadline)) || fail "gave up waiting for $1"
    sleep "${pause:-0.1}"
  done
}

# has_ended PID...: a negative number names a process group.
has_ended() {
  local pid
  for pid; do
    if kill -0 -- "$pid" 2>/dev/null; then return 1; fi
  done
}

# await_exit WHAT PID: waits for a child to end, and returns its status.
await_exit() {
  await "$1 to end" has_ended "$2"
  wait "$2"
}

# end_processes PID...: for cleaning up. Sends SIGTERM, and SIGKILL to those that outlast 20 s.
end_processes() {
  local deadline=$((SECONDS + 20))
  kill -- "$@" 2>/dev/null || true
  until has_ended "$@"; do
    if ((SECONDS >= deadline)); then
      kill -KILL -- "$@" 2>/dev/null || true
      break
    fi
    sleep 0.1
  done
}
