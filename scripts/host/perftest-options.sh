#!/usr/bin/env bash
# Prints the options with which perftest uses the RDMA port of an address, and installs perftest if
# it is missing. Exits with 77, and the reason, if perftest cannot run here.
set -euo pipefail
shopt -s nullglob

if [[ $# == 0 || $1 == -* ]]; then
  echo "usage: perftest-options.sh ADDRESS [DEVICE[:PORT] [PARTITION_KEY]]" >&2
  exit 2
fi
# shellcheck source=scripts/lib/packages.sh
source "$(dirname "${BASH_SOURCE[0]}")/../lib/packages.sh"

cannot_run() {
  echo "$*" >&2
  exit 77
}

# options PORT_FOLDER [GID_INDEX]
options() {
  local device=${1%/ports/*} file index=''
  if [[ -n $pkey ]]; then
    # The top bit is full membership, which is the better.
    file=$(grep -rlx "$(printf 0x%04x $((pkey | 0x8000)))" "$1/pkeys" ||
      grep -rlx "$(printf 0x%04x $((pkey & 0x7fff)))" "$1/pkeys") || cannot_run "$1 has no partition key $pkey"
    index=${file##*/}
  fi
  hash ib_read_lat 2>/dev/null || install_packages perftest || cannot_run "perftest is not installed"
  echo "-d ${device##*/} -i ${1##*/}${2:+ -x $2}${index:+ --pkey_index=$index}"
  exit
}

# A test gives made-up devices.
classes=${KAIROS_TEST_SYSFS:-/sys}/class
address=$1 named=${2:-} pkey=${3:-} ports=()
[[ $pkey =~ ^([1-9][0-9]{0,4}|0x[0-9a-fA-F]{1,4}|)$ ]] || cannot_run "$pkey is no partition key"
for port in "$classes"/infiniband/*/ports/*; do
  if [[ -z $named || $port/ == */"${named/://ports/}"/* ]]; then ports+=("$port"); fi
done
((${#ports[@]} > 0)) || cannot_run "there is no RDMA device${named:+ $named}"
[[ $address != *:* ]] || cannot_run "older releases of perftest connect only by IPv4; give HOST=ADDRESS"

# shellcheck disable=SC2086 # the four numbers of the address
printf -v gid '0000:0000:0000:0000:0000:ffff:%02x%02x:%02x%02x' ${address//./ }
for port in "${ports[@]}"; do
  while read -r file; do
    if grep -qs 'RoCE v2' "$port/gid_attrs/types/${file##*/}"; then options "$port" "${file##*/}"; fi
  done < <(grep -rlsxF "$gid" "$port/gids")
done

# On InfiniBand, the port of the address's interface, and failing that the first that is active.
read -r _ interface _ < <(ip -o addr show to "$address") || cannot_run "no interface has the address $address"
for device in "$classes/net/$interface/device/infiniband"/*; do
  [[ -n $named ]] || ports=("$device/ports/$(($(<"$classes/net/$interface/dev_port") + 1))" "${ports[@]}")
done
for port in "${ports[@]}"; do
  if grep -qs InfiniBand "$port/link_layer" && grep -qs ': ACTIVE' "$port/state"; then options "$port"; fi
done
cannot_run "no RoCE v2 port has the address $address, and no InfiniBand port is active; give HOST=ADDRESS"
