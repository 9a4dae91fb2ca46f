#!/usr/bin/env bash
# Starts and stops PTP clock synchronisation on this host, from the files in deploy/ptp.
set -euo pipefail

usage() {
  cat <<'USAGE'
usage: clock-sync.sh start [-i INTERFACE] [--grandmaster] [OPTION]...
       clock-sync.sh stop

start runs ptp4l in the background, and phc2sys if it is needed, waits for lock, and prints the
value to give Kairos as --clock. If it fails, nothing is left running. Both commands need root.
Without --grandmaster, the host follows the network's master and never leads.

  -i INTERFACE             where to run PTP (the default route's interface)
  --grandmaster            listen for a master, and serve this host's time if there is none; as
                           soon as there is one, follow it for good. Give it on one host
  --listen SECONDS         how long to listen (10)
  --force-grandmaster      serve this host's time at once, with priority1 1. Every PTP clock in
                           the domain leaves its grandmaster for this host
  --hardware, --software   the timestamps to use (hardware if the NIC has them); use the same
                           on every host, because hardware means TAI and software UTC
  --virtual-phc            software timestamps, with the system clock copied to a new virtual PHC
  --domain NUMBER          the PTP domain (0)
  --group GROUP            who may ask ptp4l and read the PHC, besides the service's group
                           kairos (the group of whoever ran sudo)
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
  local daemon owner mode device
  for daemon in listener watcher phc2sys ptp4l; do halt $state/$daemon; done
  if [[ -s $state/access ]]; then
    read -r owner mode device <$state/access
    { chgrp "$owner" "$device" && chmod "$mode" "$device"; } || true
    rm $state/access
  fi
  if [[ -s $state/access-list ]]; then
    setfacl --restore $state/access-list || true
    rm $state/access-list
  fi
  if [[ -s $state/vclocks ]]; then
    echo 0 >"$(<"$state/vclocks")" || true
    rm "$state/vclocks"
  fi
}

port_is() {
  [[ $(pmc -u -b 0 -s $socket -d "$domain" 'GET PORT_DATA_SET' 2>/dev/null) =~ portState\ +$1 ]]
}

# logged DAEMON WORDS
logged() { [[ -e $state/$1.log && $(<"$state/$1.log") == *"$2"* ]]; }

# phc_leads_by SECONDS: whether the PHC is that far ahead of the system clock, to 10 ms.
phc_leads_by() {
  [[ $(phc_ctl -q "$clock" cmp 2>&1) =~ (-?[0-9]+)ns ]] || return 1
  local error=$((BASH_REMATCH[1] + $1 * 1000000000))
  ((${error#-} < 10000000))
}

# The watcher starts ptp4l anew when it gives way. The watcher is asked first, since it ends later.
has_ended() { ! { [[ $1:$action == ptp4l:start ]] && alive $state/watcher; } && ! alive "$state/$1"; }

# await DAEMON ADVICE COMMAND...
await() {
  local daemon=$1 advice=$2
  shift 2
  until "$@"; do
    if has_ended "$daemon" || ((SECONDS >= deadline)); then
      tail -n 10 $state/*.log >&2
      ! has_ended "$daemon" || fail "$daemon ended; the logs are in $state"
      fail "$daemon was not ready within $timeout s; $advice"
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

# Chooses the interface and the timestamps, where no option did.
choose() {
  local abilities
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
}

# A second ptp4l would take the first one's socket. A second daemon on the interface, whatever its
# domain or transport, would steer the same clock.
refuse_a_second_daemon() {
  local writer advice="Kairos can use a ptp4l as it is, with --clock; otherwise stop it first"
  if grep -qE " (/var)?/run/(ptp/)?ptp4l(ro)?\$" /proc/net/unix; then
    fail "another ptp4l is running. $advice"
  fi
  if [[ $(ss -Hnau 'sport = 319') =~ (%"$interface"|\ [^%\ ]+):319\  ||
    $(ss -Hnap --packet | grep -F '"ptp4l"') == *":$interface "* ]]; then
    fail "another PTP daemon is running on $interface. $advice"
  fi
  if [[ $mode == hardware ]]; then
    # A VLAN, a bond or a sibling port shares the PHC. A descriptor's link is writable if it is.
    writer=$(find /proc/[0-9]*/fd -lname "/dev/ptp$phc_index" -perm -u=w -print -quit 2>/dev/null || true)
    [[ -z $writer ]] || fail "another process, $(<"${writer%/fd/*}/comm"), can steer /dev/ptp$phc_index. $advice"
  elif grep -qE '/timemaster/ptp4l\.[0-9]+\.socket$' /proc/net/unix; then
    fail "another daemon, timemaster, keeps the system clock. $advice"
  fi
}

# With software timestamps, a follower steers the system clock.
refuse_to_fight_ntp() {
  local service
  [[ $mode == software && -d /run/systemd/system ]] || return 0
  for service in systemd-timesyncd chrony chronyd ntp ntpd ntpsec; do
    if systemctl -q is-active $service; then
      fail "$service would fight ptp4l for the system clock; run 'sudo systemctl stop $service'"
    fi
  done
}

# launch_ptp4l DAEMON OPTION...
launch_ptp4l() {
  launch "$state/$1" ptp4l -m -q -f "$root/deploy/ptp/ptp4l-$mode.conf" \
    -i "$interface" --domainNumber "$domain" "${@:2}"
}

# The listener can neither lead nor steer a clock, so it never locks, and a Kairos that finds its
# read-only socket gets no bound. One Announce message is enough, whoever sent it.
hears_a_master() {
  local tick
  launch_ptp4l listener -s --free_running 1 --uds_address $state/listener
  await listener "$interface must be up" logged listener 'to LISTENING'
  for ((tick = 0; tick < 2 * listen; tick++)); do
    ! logged listener 'new foreign master' || break
    alive $state/listener || fail "the listener ended; its log is $state/listener.log"
    sleep 0.5
  done
  halt $state/listener
  logged listener 'new foreign master'
}

follow() {
  refuse_to_fight_ntp
  # The timeout counts our own intervals of 1 s, and a site's master usually announces every 2 s.
  # Even with -s, ptp4l follows only a master that outranks it, so it takes the worst priority too,
  # and its clock class of 255 decides.
  launch_ptp4l ptp4l -s --priority1 255 --announceReceiptTimeout 8
}

# lead PTP4L_OPTION...: the PHC is set before it is served.
lead() {
  [[ $mode == software ]] || copy_system_clock 37
  launch_ptp4l ptp4l "$@"
}

# The watcher. Left to itself, a ptp4l that has given way would lead again whenever the master
# was silent for three seconds, and phc2sys would go on setting the PHC from the system clock.
give_way() {
  until logged ptp4l 'to UNCALIBRATED'; do
    alive $state/ptp4l || return 0
    sleep 1
  done
  echo "a master has appeared, and this host follows it from now on"
  # `stop` waits for this process, and must then find the new ptp4l.
  trap : TERM
  [[ $mode == software ]] || halt $state/phc2sys
  halt $state/ptp4l
  follow
  deadline=$((SECONDS + timeout))
  await ptp4l "see its log" test -S $socket
  admit $socket rw
}

start() {
  local locked=SLAVE
  if ! hash ptp4l ethtool ss 2>/dev/null; then
    install_packages linuxptp ethtool iproute2 || fail "cannot install linuxptp, ethtool and iproute2"
  fi
  if has_service && ! hash setfacl 2>/dev/null; then install_packages acl || fail "cannot install acl"; fi
  choose
  [[ $role != follow ]] || refuse_to_fight_ntp
  stop
  refuse_a_second_daemon
  mkdir -p $state
  rm -f $state/*.log
  trap stop EXIT
  trap 'exit 130' INT TERM HUP
  deadline=$((SECONDS + timeout))
  clock=system
  [[ $mode == software ]] || clock=$interface
  ((!virtual)) || add_virtual_phc

  if [[ $role == offer ]] && hears_a_master; then
    echo "domain $domain already has a master, so this host follows it" >&2
    role=follow
  fi
  deadline=$((SECONDS + timeout))
  case $role in
    follow) follow ;;
    force)
      lead --priority1 1
      locked=MASTER
      ;;
    offer)
      # Priority1 outranks even a GPS receiver's clock class, so this host takes the worst. It
      # steers nothing until the watcher has made it a follower.
      lead --priority1 255 --priority2 255 --free_running 1
      launch $state/watcher "$BASH" "$root/scripts/host/clock-sync.sh" watch \
        -i "$interface" "--$mode" --domain "$domain" ${group:+--group "$group"}
      locked='(MASTER|SLAVE)'
      ;;
  esac
  await ptp4l "domain $domain needs a master, such as a host with --grandmaster, and UDP ports 319 and 320 must pass on $interface" \
    port_is "$locked"
  locked=${BASH_REMATCH[0]##* }
  # A follower's copy is made after the lock.
  ((!virtual)) || copy_system_clock 0 -R 4
  admit $socket rw
  [[ $clock == system ]] || admit_to_phc
  trap - EXIT
  echo "ptp4l is $locked on $interface in domain $domain, with $mode timestamps" >&2
  echo "$clock"
}

has_service() { getent group kairos >/dev/null; }

# admit FILE PERMISSIONS: a file has one group, so beside the service it takes an access list.
admit() {
  if has_service; then
    setfacl -m "g:kairos:$2${group:+,g:$group:$2}" "$1"
  elif [[ -n $group ]]; then
    chgrp "$group" "$1"
    chmod "g=$2" "$1"
  fi
}

# `stop` puts back what is noted here.
admit_to_phc() {
  local device=$clock
  [[ $clock == /* ]] || device=/dev/ptp$phc_index
  if has_service; then
    getfacl -p "$device" >$state/access-list
  else
    stat -c '%g %a %n' "$device" >$state/access
  fi
  admit "$device" r
}

# copy_system_clock SECONDS_AHEAD [PHC2SYS_OPTION]...
copy_system_clock() {
  launch $state/phc2sys phc2sys -m -q -f "$root/deploy/ptp/phc2sys-$mode.conf" \
    -s CLOCK_REALTIME -c "$clock" -u 256 -O "$@"
  await phc2sys "if $clock cannot be steered, use --software" phc_leads_by "$1"
}

action=${1:-}
case $action in
  start | stop | watch) shift ;;
  -h | --help) usage && exit ;;
  *) fail "say start or stop; see --help" ;;
esac
interface='' mode='' role=follow virtual=0 domain=0 group=${SUDO_GID:-} timeout=60 listen=10
while (($# > 0)); do
  case $1 in
    --grandmaster) [[ $role == force ]] || role=offer ;;
    --force-grandmaster) role=force ;;
    --hardware | --software) mode=${1#--} ;;
    --virtual-phc) virtual=1 ;;
    -i | --domain | --group | --timeout | --listen)
      [[ -n ${2:-} ]] || fail "$1 needs a value"
      case $1 in
        -i) interface=$2 ;;
        --domain) domain=$2 ;;
        --group) group=$2 ;;
        --timeout) timeout=$2 ;;
        --listen) listen=$2 ;;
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
[[ $listen =~ ^[1-9][0-9]{0,5}$ ]] || fail "--listen takes a number of seconds"
[[ $group =~ ^[0-9]*$ ]] || getent group "$group" >/dev/null || fail "there is no group $group"
if ((virtual)); then
  [[ $mode != hardware ]] || fail "--virtual-phc uses software timestamps; drop --hardware"
  mode=software
fi
((EUID == 0)) || fail "this needs root; run it with sudo"
case $action in
  start) start ;;
  stop) stop ;;
  watch) give_way ;;
esac
