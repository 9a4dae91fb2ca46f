#!/usr/bin/env bash
# Starts and stops PTP clock synchronisation on this host, from the files in deploy/ptp.
set -euo pipefail

usage() {
  cat <<'USAGE'
usage: clock-sync.sh start [-i INTERFACE] [--grandmaster] [OPTION]...
       clock-sync.sh stop

start runs ptp4l in the background, and phc2sys if it is needed, waits for lock, and prints the
value to give Kairos as --clock. If it fails, nothing is left running. Both commands need root.

  -i INTERFACE             where to run PTP (the default route's interface)
  --grandmaster            serve this host's time; give it on exactly one host
  --hardware, --software   the timestamps to use (hardware if the NIC has them); use the same
                           on every host, because hardware means TAI and software UTC
  --virtual-phc            software timestamps, with the system clock copied to a new virtual PHC
  --domain NUMBER          the PTP domain (0)
  --group GROUP            who may ask ptp4l and read the PHC (the group of whoever ran sudo)
  --timeout SECONDS        how long to wait for lock (60)

Logs and process ids are in /run/kairos-clock.
USAGE
}

fail() {
  echo "clock-sync.sh: $*" >&2
  exit 2
}

root=$(realpath "$(dirname "${BASH_SOURCE[0]}")/../..")
# shellcheck source=scripts/lib/packages.sh
source "$root/scripts/lib/packages.sh"
# shellcheck source=scripts/host/daemons.sh
source "$root/scripts/host/daemons.sh"
state=/run/kairos-clock
socket=/var/run/ptp4l

stop() {
  local owner mode device
  halt $state/phc2sys
  halt $state/ptp4l
  if [[ -s $state/access ]]; then
    read -r owner mode device <$state/access
    { chgrp "$owner" "$device" && chmod "$mode" "$device"; } || true
    rm $state/access
  fi
  if [[ -s $state/vclocks ]]; then
    echo 0 >"$(<"$state/vclocks")" || true
    rm "$state/vclocks"
  fi
}

port_is() {
  [[ $(pmc -u -b 0 -s $socket -d "$domain" 'GET PORT_DATA_SET' 2>/dev/null) =~ portState\ +$1 ]]
}

# phc_leads_by SECONDS: whether the PHC is that far ahead of the system clock, to 10 ms.
phc_leads_by() {
  [[ $(phc_ctl -q "$clock" cmp 2>&1) =~ (-?[0-9]+)ns ]] || return 1
  local error=$((BASH_REMATCH[1] + $1 * 1000000000))
  ((${error#-} < 10000000))
}

# await DAEMON ADVICE COMMAND...
await() {
  local daemon=$1 advice=$2
  shift 2
  until "$@"; do
    if ! alive "$state/$daemon" || ((SECONDS >= deadline)); then
      tail -n 10 "$state/$daemon.log" >&2
      alive "$state/$daemon" || fail "$daemon ended; its log is $state/$daemon.log"
      fail "$daemon did not lock within $timeout s; $advice"
    fi
    sleep 0.3
  done
}

add_virtual_phc() {
  local parent made
  parent=/sys/class/ptp/ptp$phc_index
  [[ -n $phc_index && -e $parent/n_vclocks ]] ||
    fail "--virtual-phc needs Linux 5.14 and a PHC on $interface; see 'ethtool -T $interface'"
  if [[ $(<"$parent/n_vclocks") == 0 ]]; then
    echo 1 >"$parent/n_vclocks"
    echo "$parent/n_vclocks" >"$state/vclocks"
  fi
  made=("$parent"/ptp[0-9]*)
  clock=/dev/${made[0]##*/}
}

start() {
  local abilities service role=(-s) locked=SLAVE
  if ! command -v ptp4l >/dev/null || ! command -v ethtool >/dev/null; then
    install_packages linuxptp ethtool || fail "cannot install linuxptp and ethtool"
  fi
  if [[ -z $interface ]]; then
    interface=$(ip -o route show default | sed -n '1s/.* dev \([^ ]*\).*/\1/p')
    [[ -n $interface ]] || fail "there is no default route; give -i and an interface from 'ip link'"
  fi
  [[ -e /sys/class/net/$interface ]] || fail "there is no interface $interface; 'ip link' lists them"
  abilities=$(ethtool -T "$interface") || fail "cannot ask $interface about timestamps"
  phc_index=
  if [[ $abilities =~ (Hardware\ Clock|provider\ index):\ ([0-9]+) ]]; then phc_index=${BASH_REMATCH[2]}; fi
  if [[ $abilities == *hardware-transmit* && -n $phc_index ]]; then
    : "${mode:=hardware}"
  elif [[ $mode == hardware ]]; then
    fail "$interface has no hardware timestamps; use --software"
  else
    mode=software
  fi

  if ((grandmaster)); then
    role=(--priority1 1) locked=MASTER
  elif [[ $mode == software && -d /run/systemd/system ]]; then
    for service in systemd-timesyncd chrony chronyd ntp ntpd ntpsec; do
      if systemctl -q is-active $service; then
        fail "$service would fight ptp4l for the system clock; run 'sudo systemctl stop $service'"
      fi
    done
  fi

  stop
  # A second ptp4l would take the first one's socket.
  if grep -qE " (/var)?/run/(ptp/)?ptp4l\$" /proc/net/unix; then
    fail "another ptp4l is running. Kairos can use it as it is; otherwise stop it first"
  fi
  mkdir -p $state
  rm -f $state/*.log
  trap stop EXIT
  trap 'exit 130' INT TERM HUP
  deadline=$((SECONDS + timeout))
  clock=system
  [[ $mode == software ]] || clock=$interface
  ((!virtual)) || add_virtual_phc

  # The grandmaster's PHC is set before it is served, and a follower's copy after the lock.
  if [[ $mode == hardware ]] && ((grandmaster)); then copy_system_clock 37; fi
  launch $state/ptp4l ptp4l -m -q -f "$root/deploy/ptp/ptp4l-$mode.conf" \
    -i "$interface" --domainNumber "$domain" "${role[@]}"
  await ptp4l "one host needs --grandmaster, and UDP ports 319 and 320 must pass on $interface" port_is $locked
  ((!virtual)) || copy_system_clock 0 -R 4
  [[ -z $group ]] || admit_group
  trap - EXIT
  echo "ptp4l is $locked on $interface, with $mode timestamps" >&2
  echo "$clock"
}

admit_group() {
  local device=$clock
  chgrp "$group" $socket
  chmod g+rw $socket
  [[ $clock != system ]] || return 0
  [[ $clock == /* ]] || device=/dev/ptp$phc_index
  stat -c '%g %a %n' "$device" >$state/access
  chgrp "$group" "$device"
  chmod g=r "$device"
}

# copy_system_clock SECONDS_AHEAD [PHC2SYS_OPTION]...
copy_system_clock() {
  launch $state/phc2sys phc2sys -m -q -f "$root/deploy/ptp/phc2sys-$mode.conf" \
    -s CLOCK_REALTIME -c "$clock" -u 256 -O "$@"
  await phc2sys "if $clock cannot be steered, use --software" phc_leads_by "$1"
}

action=${1:-}
case $action in
  start | stop) shift ;;
  -h | --help) usage && exit ;;
  *) fail "say start or stop; see --help" ;;
esac
interface='' mode='' grandmaster=0 virtual=0 domain=0 group=${SUDO_GID:-} timeout=60
while (($# > 0)); do
  case $1 in
    --grandmaster) grandmaster=1 ;;
    --hardware | --software) mode=${1#--} ;;
    --virtual-phc) virtual=1 ;;
    -i | --domain | --group | --timeout)
      [[ -n ${2:-} ]] || fail "$1 needs a value"
      case $1 in
        -i) interface=$2 ;;
        --domain) domain=$2 ;;
        --group) group=$2 ;;
        --timeout) timeout=$2 ;;
      esac
      shift
      ;;
    -h | --help) usage && exit ;;
    *) fail "unknown option $1; see --help" ;;
  esac
  shift
done
if [[ ! $domain =~ ^(0|[1-9][0-9]{0,2})$ ]] || ((domain > 127)); then fail "--domain takes 0 to 127"; fi
[[ $timeout =~ ^[1-9][0-9]{0,5}$ ]] || fail "--timeout takes a number of seconds"
[[ $group =~ ^[0-9]*$ ]] || getent group "$group" >/dev/null || fail "there is no group $group"
if ((virtual)); then
  [[ $mode != hardware ]] || fail "--virtual-phc uses software timestamps; drop --hardware"
  mode=software
fi
((EUID == 0)) || fail "this needs root; run it with sudo"
if [[ $action == start ]]; then start; else stop; fi
