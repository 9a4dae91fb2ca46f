#!/usr/bin/env bash
# What Kairos does to a host and its network. Guest 1 is a site's grandmaster. Guest 2 installs the
# package under systemd and udev, and runs clock-sync.sh. Then hardware-check.sh checks the pair.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/../.."
# shellcheck source=scripts/lib/packages.sh
source scripts/lib/packages.sh
# shellcheck source=scripts/lib/test-sshd.sh
source scripts/lib/test-sshd.sh

if [[ ${1:-} != --guest ]]; then
  build=$(realpath -m "${KAIROS_BUILD:-target/debug}")
  [[ -x $build/kairos ]] || { echo "run 'cargo build' first" >&2 && exit 2; }
  install_packages systemd udev openssh-server openssh-client jq || exit 77
  kit=$(mktemp -d "$build/lab-hosts.XXXXXX")
  trap 'rm -rf "$kit"' EXIT
  mv "$(scripts/deb.sh --kairos "$build/kairos" --out "$kit")" "$kit/kairos.deb"
  strip -o "$kit/kairos" "$build/kairos"
  make_ssh_keys "$kit"
  # One connection to each guest, since an emulated key exchange is slow.
  printf 'ControlMaster auto\nControlPath /run/ssh-%%h\nControlPersist yes\n' >>"$kit/ssh_config"
  scripts/lab.sh -n 2 -c 1 -m 1024 -t 850 "bash scripts/lab-tests/hosts.sh --guest ${kit@Q}"
  exit
fi

# shellcheck source=scripts/lib/await.sh
source scripts/lib/await.sh
# shellcheck source=scripts/lib/lab-systemd.sh
source scripts/lib/lab-systemd.sh
kit=$2 scripts=$PWD/scripts patience=180 pause=1
cd "$TMPDIR"

fail() {
  echo "FAILED: $*"
  tail -n 30 ./*.log /run/kairos-clock/*.log || true
  [[ -z ${systemd:-} ]] || inside journalctl -n 40 --no-pager
  exit 1
}

pass() { echo "ok at $SECONDS s: $*"; }

# The other guest has long to work, and the polling of `meet` would take much of an emulated core.
rest_and_meet() {
  until [[ -e $LAB/meet.$1.$((3 - GUEST)) || -e $LAB/status.$((3 - GUEST)) ]]; do sleep 3; done
  meet "$1"
}

# ptp4l_has QUESTION PATTERN
ptp4l_has() { [[ $(pmc -u -b 0 "GET $1" 2>&1) =~ $2 ]]; }
port_is() { ptp4l_has PORT_DATA_SET "portState +$1"; }

# It has a GPS receiver's clock class, and the standard's priorities and Announce interval.
start_site() {
  ptp4l -m -q -S -i eth0 --clockClass 6 --logSyncInterval -3 --logMinDelayReqInterval -3 \
    --announceReceiptTimeout 2 --tx_timestamp_timeout 1000 --fault_reset_interval 0 &>site.log &
  site=$!
  await "the site's grandmaster" grep -q 'grand master role' site.log
}

site_has_lost() { grep -E 'to (PASSIVE|UNCALIBRATED)' site.log; }

site() {
  start_site
  rest_and_meet site-up
  rest_and_meet service-done
  ! grep 'foreign master' site.log || fail "a host announced itself beside the site's grandmaster"
  end_processes $site
  meet site-silent
  meet leading
  start_site
  meet gave-way
  check_hardware
  ! site_has_lost || fail "the site's grandmaster lost its place"
  pass "the site's grandmaster stayed in charge"
  meet checked
  await "a forced grandmaster to take over" site_has_lost
  meet forced
}

check_hardware() {
  "$scripts/hardware-check.sh" --quick --ssh-config "$kit/ssh_config" --kairos "$kit/kairos" \
    --remote-dir "$TMPDIR/remote" --report report.md --set memory=32MiB --set failure_timeout=10s \
    192.0.2.{1,2} || { cat report.md && fail "hardware-check.sh"; }
  grep -q 'ib_read_lat .* -d rxe0 -i 1 -x [0-9]' report.md || fail "perftest's command is not in the report"
  grep -q 'fabric verbs' report.md || fail "the benchmark did not use verbs"
  pass "every step of hardware-check.sh passes"
}

# dpkg gets an empty database, which saves reading the host's.
install_package() {
  cp "$kit/kairos.deb" "$system/"
  mkdir "$system/dpkg"
  inside dpkg --admindir /dpkg --force-depends --install /kairos.deb &>dpkg.log || fail "installing"
  inside kairos init 192.0.2.2 --out /etc/kairos/cluster.toml >/dev/null
  inside sh -c 'chown kairos: /etc/kairos/*.secret'
  sed -i 's/^memory = .*/memory = "64MiB"/' "$system/etc/kairos/cluster.toml"
  inside systemctl -q enable kairos@node1
}

# use_clock LINE: as all of the cluster file's [clock].
use_clock() { sed -i -E "/^(source|ptp4l_socket) =/d; /^\[clock\]/a $1" "$system/etc/kairos/cluster.toml"; }

as_service() { inside setpriv --reuid kairos --regid kairos --init-groups "$@"; }

node_has_a_bound() {
  inside kairos status --cluster /etc/kairos --json 2>&1 | tee status.log |
    jq -e '.nodes[0].clock.error_ns > 0' &>/dev/null
}

service_gets_a_bound() {
  inside systemctl restart kairos@node1
  await "the service's bound, $1" node_has_a_bound
  pass "the service has a bound, $1"
}

with_clock_sync() {
  local script=/usr/share/kairos/scripts/host/clock-sync.sh
  inside $script start -i eth0 --grandmaster --virtual-phc --group 4242 --timeout 120 &>sync.log ||
    fail "clock-sync.sh"
  grep -q 'ptp4l is SLAVE' sync.log || fail "--grandmaster did not follow the site"
  pass "--grandmaster follows a master that exists"
  use_clock 'source = "/dev/ptp1"'
  service_gets_a_bound "on clock-sync.sh's PHC"
  inside setpriv --reuid 4242 --regid 4242 --clear-groups sh -c 'test -r /dev/ptp1 -a -w /run/ptp4l' ||
    fail "--group is not admitted beside the service"
  inside $script stop
}

# The doctor runs as root, with no flag.
doctor_says() { { inside kairos doctor || echo "status $?"; } >doctor.log && grep -qE "$1" doctor.log; }

with_debians_unit() {
  sed -i -E 's/^(time_stamping\s+).*/\1software/; s/^((slave|client)Only\s+).*/\11/; s/^(clock_servo\s+).*/\1linreg/
    s/^(tx_timestamp_timeout\s+).*/\11000/; s/^(sanity_freq_limit\s+).*/\10/' "$system/etc/linuxptp/ptp4l.conf"
  inside systemctl start ptp4l@eth0
  use_clock 'source = "system"'
  service_gets_a_bound "from ptp4l@.service"
  ! "$scripts/host/clock-sync.sh" start -i eth0 --software --domain 5 2>second.log || fail "a second ptp4l started"
  grep -q 'another' second.log || fail "a second ptp4l was refused for another reason"

  await "the doctor's approval" doctor_says '^ok +service +kairos@node1'
  inside sh -c 'chgrp root /run/ptp4l; rm -f /run/ptp4lro'
  doctor_says '^FAIL +service +kairos@node1.*Permission denied' || fail "root's doctor missed the service's fault"
  grep -q 'status 1' doctor.log || fail "root's doctor passed"
  pass "root's doctor fails for a service that cannot ask ptp4l"
  inside systemctl stop kairos@node1 ptp4l@eth0
}

service_can_ask() {
  as_service kairos clock --cluster /etc/kairos --json | tee clock.log | jq -e .ptp4l.port_state >/dev/null
}

# chronyd, which would not get on with the host's own time daemon, is a process that only waits.
with_timemaster() {
  printf '#!/bin/sh\nexec sleep infinity\n' | install /dev/stdin "$system/idle"
  printf '[ptp_domain 0]\ninterfaces eth0\n[chronyd]\npath /idle\n[phc2sys]\npath /idle\n' \
    >"$system/etc/linuxptp/timemaster.conf"
  inside systemctl start timemaster
  use_clock 'ptp4l_socket = "/run/timemaster/ptp4l.0.socket"'
  await "an answer from timemaster's ptp4l" service_can_ask
  inside systemctl stop timemaster
  pass "the service's user can ask timemaster's ptp4l"
}

with_udev() {
  as_service test -r /dev/ptp0 || fail "the service cannot read a PHC that was there before the package"
  echo 1 >/sys/class/ptp/ptp0/n_vclocks
  await "udev to admit the service to a new PHC" as_service test -r /dev/ptp1
  ! as_service test -w /dev/ptp1 || fail "the service can set a PHC"
  echo 0 >/sys/class/ptp/ptp0/n_vclocks
  pass "the service's user can read a new PHC, and not set it"
}

host() {
  local follower
  boot_systemd
  install_package
  with_udev
  meet site-up
  with_clock_sync
  with_debians_unit
  with_timemaster
  meet service-done

  # The open descriptor stands for a daemon that steers the PHC through another interface.
  ! "$scripts/host/clock-sync.sh" start -i eth0 --hardware --grandmaster 2>second.log 9<>/dev/ptp0 ||
    fail "it started on a PHC that another process steers"
  grep -q 'can steer /dev/ptp0' second.log || fail "a steered PHC was refused for another reason"

  meet site-silent
  "$scripts/host/clock-sync.sh" start -i eth0 --software --grandmaster --listen 1 &>sync.log
  port_is MASTER || fail "--grandmaster does not lead a network without a master"
  meet leading
  await "the site's grandmaster to be followed" port_is SLAVE
  ptp4l_has DEFAULT_DATA_SET '(slave|client)Only +1' || fail "it would lead again if the site were silent"
  pass "--grandmaster leads until a master appears, and then follows for good"
  follower=$(</run/kairos-clock/ptp4l.pid)
  meet gave-way

  rest_and_meet checked
  [[ $(</run/kairos-clock/ptp4l.pid) == "$follower" ]] || fail "hardware-check.sh restarted ptp4l"
  [[ -z $(ls remote) ]] || fail "hardware-check.sh left a folder"
  "$scripts/host/clock-sync.sh" start -i eth0 --software --force-grandmaster &>sync.log
  meet forced
  pass "only --force-grandmaster takes the site"
}

mkdir remote
run_sshd "$kit" "192.0.2.$GUEST:22" "$TMPDIR" dash 2>sshd.out
if ((GUEST == 1)); then site; else host; fi
