#!/usr/bin/env bash
# Gives this host a software RDMA device (SoftRoCE), to try the verbs fabric without an RDMA NIC.
set -euo pipefail

usage() {
  cat <<'USAGE'
usage: softroce.sh [--name DEVICE] [INTERFACE]   add DEVICE (rxe0) on INTERFACE (the default route's)
       softroce.sh [--name DEVICE] --remove      remove it

The device lasts until the next boot. It accepts RoCE traffic (UDP port 4791) on that interface.
USAGE
}

fail() {
  echo "softroce.sh: $*" >&2
  exit 2
}

# shellcheck source=scripts/lib/packages.sh
source "$(dirname "${BASH_SOURCE[0]}")/lib/packages.sh"

device=rxe0 interface='' remove=0
while (($# > 0)); do
  case $1 in
    --remove) remove=1 ;;
    --name)
      [[ ${2:-} =~ ^[A-Za-z0-9_]+$ ]] || fail "--name needs a device name, such as rxe0"
      device=$2
      shift
      ;;
    -h | --help) usage && exit ;;
    -*) fail "unknown option $1; see --help" ;;
    *)
      [[ -z $interface ]] || fail "give one interface, not both $interface and $1"
      interface=$1
      ;;
  esac
  shift
done
sysfs=/sys/class/infiniband/$device

if ((remove)); then
  if [[ ! -e $sysfs ]]; then
    echo "there is no RDMA device $device"
    exit
  fi
  [[ -e $sysfs/parent ]] || fail "$device is not a SoftRoCE device"
  as_root rdma link delete "$device"
  echo "removed $device"
  exit
fi

if [[ -n $interface && ! -e /sys/class/net/$interface ]]; then
  fail "there is no network interface $interface; 'ip link' lists them"
fi
if [[ ! -d /sys/module/rdma_rxe ]]; then
  if ! modinfo rdma_rxe >/dev/null 2>&1; then
    fail "kernel $(uname -r) has no rdma_rxe module. On Ubuntu, install" \
      "linux-modules-extra-$(uname -r). Otherwise use the lab in Kairos's source, which brings its own kernel"
  fi
  as_root modprobe rdma_rxe
fi
if ! command -v rdma >/dev/null || [[ ! -e /etc/libibverbs.d/rxe.driver ]]; then
  install_packages iproute2 ibverbs-providers ibverbs-utils || fail "cannot install the RDMA tools"
fi
if [[ -z $interface ]]; then
  interface=$(ip -o route show default | sed -n '1s/.* dev \([^ ]*\).*/\1/p')
  [[ -n $interface ]] || fail "there is no default route; name an interface from 'ip link'"
fi

if [[ ! -e $sysfs ]]; then
  as_root rdma link add "$device" type rxe netdev "$interface" ||
    fail "cannot add $device on $interface; 'rdma link' shows whether it already has a device"
elif [[ $(cat "$sysfs/parent" 2>/dev/null) != "$interface" ]]; then
  fail "$device exists but is not SoftRoCE on $interface; use --remove or --name"
fi
echo "$device is ready on $interface"
if [[ $(ulimit -l) != unlimited ]]; then
  echo "RDMA locks a node's memory, and your limit is $(ulimit -l) KiB." \
    "Raise it for this shell: sudo prlimit --memlock=unlimited --pid \$\$"
fi
