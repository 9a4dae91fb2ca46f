#!/usr/bin/env bash
# Runs a node or an experiment in the current folder, where teardown.sh finds it.
set -euo pipefail

usage() {
  cat <<'USAGE'
usage: run.sh NAME COMMAND...            run it
       run.sh --detach NAME COMMAND...   start it in the background, with its output in NAME.log
       run.sh --check NAME               fail, showing the end of NAME.log, if it has ended
       run.sh --await-port NAME PORT     wait until it listens on that TCP port
       run.sh --stop NAME                end it, and show NAME.log

Where RDMA devices exist, the command gets as high a memlock limit as it can be given.
USAGE
}

# shellcheck source=scripts/host/daemons.sh
source "$(dirname "${BASH_SOURCE[0]}")/daemons.sh"

raise_memlock() {
  compgen -G '/sys/class/infiniband/*' >/dev/null || return 0
  { ulimit -l unlimited || sudo -n prlimit --memlock=unlimited --pid $$; } 2>/dev/null ||
    ulimit -l "$(ulimit -Hl)"
}

check() {
  alive "$1" && return
  echo "$1 has ended:" >&2
  tail -n 5 "$1.log" >&2
  exit 1
}

case ${1:-} in
  -h | --help) usage ;;
  --check) check "${2:?--check needs a name}" ;;
  --await-port)
    until [[ $(ss -Hltnp "sport = ${3:?--await-port needs a name and a port}") == *"pid=$(cut -d ' ' -f 1 "$2.pid"),"* ]]; do
      check "$2"
      ((SECONDS < 60)) || { echo "$2 does not listen on port $3" >&2 && exit 1; }
      sleep 0.1
    done
    ;;
  --stop)
    halt "${2:?--stop needs a name}"
    cat "$2.log"
    ;;
  --detach)
    (($# >= 3)) || { usage >&2 && exit 2; }
    raise_memlock
    launch "${@:2}"
    ;;
  *)
    (($# >= 2)) || { usage >&2 && exit 2; }
    raise_memlock
    identify $$ >"$1.pid"
    exec "${@:2}"
    ;;
esac
