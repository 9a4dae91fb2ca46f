#!/usr/bin/env bash
# Runs a node or an experiment in the current folder, where teardown.sh finds it.
set -euo pipefail

usage() {
  cat <<'USAGE'
usage: run.sh NAME COMMAND...            run it
       run.sh --detach NAME COMMAND...   start it in the background, with its output in NAME.log
       run.sh --check NAME               fail, showing the end of NAME.log, if it has ended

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

case ${1:-} in
  -h | --help) usage ;;
  --check)
    alive "${2:?--check needs a name}" && exit
    echo "$2 has ended:" >&2
    tail -n 5 "$2.log" >&2
    exit 1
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
