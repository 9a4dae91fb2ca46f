#!/usr/bin/env bash
# Readies this host for a run, and notes in the current folder what teardown.sh must undo.
set -euo pipefail

usage() {
  cat <<'USAGE'
usage: prepare.sh ADDRESS [--softroce] [--sync MODE [CLOCK_SYNC_OPTION]...]

Sets up the interface that has ADDRESS, and prints the value to give Kairos as --clock.

  --softroce      add a SoftRoCE device, unless the interface has one
  --sync MODE     start clock-sync.sh: auto, hardware, software or virtual-phc. It is given
                  --grandmaster, --force-grandmaster and --domain NUMBER
USAGE
}

fail() {
  echo "prepare.sh: $*" >&2
  exit 2
}

scripts=$(realpath "$(dirname "${BASH_SOURCE[0]}")/..")
# shellcheck source=scripts/lib/packages.sh
source "$scripts/lib/packages.sh"
# shellcheck source=scripts/host/daemons.sh
source "$scripts/host/daemons.sh"

address='' softroce=0 sync='' sync_options=()
while (($# > 0)); do
  case $1 in
    --softroce) softroce=1 ;;
    --sync) sync=${2:?--sync needs a mode} && shift ;;
    --domain) sync_options+=("$1" "${2:?--domain needs a number}") && shift ;;
    --grandmaster | --force-grandmaster) sync_options+=("$1") ;;
    -h | --help) usage && exit ;;
    -*) fail "unknown option $1; see --help" ;;
    *) address=$1 ;;
  esac
  shift
done
[[ -n $address ]] || fail "give this host's address; see --help"

if ((softroce)) || [[ -n $sync ]]; then
  read -r _ interface _ < <(ip -o addr show to "$address") ||
    fail "no interface has the address $address; 'ip -brief addr' lists them"
  as_root true || fail "SoftRoCE and clock sync need root, or sudo without a password"
fi

if ((softroce)) && ! grep -qsxF "$interface" /sys/class/infiniband/*/parent; then
  "$scripts/softroce.sh" --name rxe_kairos "$interface" >&2
  : >undo.softroce
fi
if compgen -G '/sys/class/infiniband/*' >/dev/null && [[ ! -d /etc/libibverbs.d ]]; then
  install_packages ibverbs-providers || fail "cannot install the drivers of the RDMA devices"
fi

if [[ -n $sync ]]; then
  # Teardown would stop it, and leave whatever relies on it without a clock.
  if [[ ! -e undo.clock-sync ]] && alive /run/kairos-clock/ptp4l; then
    fail "clock-sync.sh already runs on this host; use its clock with --clock, or stop it first"
  fi
  [[ $sync == auto ]] || sync_options+=("--$sync")
  as_root "$scripts/host/clock-sync.sh" start -i "$interface" "${sync_options[@]}"
  : >undo.clock-sync
else
  echo system
fi
