#!/usr/bin/env bash
# Ends what run.sh started in the current folder, and undoes what prepare.sh did there. Logs stay,
# with those of clock sync added. It goes on past a failure, and can be run again.
set -uo pipefail
shopt -s nullglob

if (($# > 0)); then
  echo "usage: teardown.sh, in the folder where prepare.sh and run.sh ran" >&2
  exit 2
fi

scripts=$(realpath "$(dirname "${BASH_SOURCE[0]}")/..")
# shellcheck source=scripts/lib/packages.sh
source "$scripts/lib/packages.sh"
# shellcheck source=scripts/host/daemons.sh
source "$scripts/host/daemons.sh"

for file in ./*.pid; do halt "${file%.pid}" & done
wait

status=0
if [[ -e undo.clock-sync ]]; then
  as_root "$scripts/host/clock-sync.sh" stop && rm undo.clock-sync || status=1
  cp /run/kairos-clock/*.log .
fi
if [[ -e undo.softroce ]]; then
  "$scripts/softroce.sh" --name rxe_kairos --remove >&2 && rm undo.softroce || status=1
fi
exit $status
