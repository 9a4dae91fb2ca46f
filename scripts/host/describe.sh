#!/usr/bin/env bash
# Prints what a bug report needs to know about this host. It changes nothing, and needs no root.
set -uo pipefail
shopt -s nullglob

if [[ $# != 1 || $1 == -* ]]; then
  echo "usage: describe.sh ADDRESS" >&2
  exit 2
fi
# shellcheck source=scripts/lib/packages.sh
source "$(dirname "${BASH_SOURCE[0]}")/../lib/packages.sh"

# show COMMAND...: a tool that is missing or fails is one more fact.
show() {
  echo "\$ $*"
  if command -v "$1" >/dev/null; then timeout 30 "$@" 2>&1; else echo "$1 is not installed"; fi
}

# files FILE...: each that can be read, after its name.
files() { grep -sH . "$@" /dev/null; }

echo "system: $(os_release PRETTY_NAME), $(uname -srvm)"
echo "processor:$(grep -m 1 '^model name' /proc/cpuinfo | cut -d : -f 2), $(nproc) cores"
echo "locked memory limit: $(ulimit -l) (soft), $(ulimit -Hl) (hard)"
grep MemTotal /proc/meminfo
files /sys/devices/system/node/node*/cpulist /sys/devices/system/clocksource/*/current_clocksource \
  /sys/devices/system/cpu/cpu0/cpufreq/scaling_governor /sys/class/dmi/id/{sys_vendor,product_name}
packages=(rdma-core perftest linuxptp)
if have_apt; then
  show dpkg-query -W libibverbs1 ibverbs-providers "${packages[@]}"
else
  show rpm -q libibverbs "${packages[@]}"
fi

files /sys/class/infiniband/*/{node_type,fw_ver,hca_type,board_id,parent,device/{vendor,device,numa_node,current_link_{speed,width}}} \
  /sys/class/infiniband/*/ports/*/{state,link_layer,rate} /sys/class/ptp/*/clock_name
show ibv_devinfo
if read -r _ interface _ < <(ip -o addr show to "$1"); then
  show ip -s link show dev "$interface"
  for option in -i -T -a; do show ethtool $option "$interface"; done
else
  echo "no interface has the address $1"
fi
echo "time daemons:" "$(cat /proc/[0-9]*/comm 2>/dev/null |
  grep -xE 'ptp4l|phc2sys|ts2phc|timemaster|sfptpd|chronyd|ntpd|systemd-timesyn' | sort | paste -sd ' ')"
