#!/usr/bin/env bash
# Kairos must give a bound to the PHC that ptp4l uses, and to no other: across a bond's failover, on
# the read-only socket and with virtual clocks. One guest with two NICs is its own grandmaster.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/../.."

if [[ ${1:-} != --guest ]]; then
  kairos=$(realpath -m "${KAIROS_BUILD:-target/debug}")/kairos
  [[ -x $kairos ]] || { echo "run 'cargo build' first" >&2 && exit 2; }
  exec scripts/lab.sh -c 1 -m 512 -t 600 -s "bash scripts/lab-tests/steered.sh --guest ${kairos@Q}"
fi

kairos=$2 patience=120
# shellcheck source=scripts/host/daemons.sh
source scripts/host/daemons.sh
# shellcheck source=scripts/lib/await.sh
source scripts/lib/await.sh
cd "$TMPDIR"

fail() {
  echo "FAILED: $*"
  tail -n 15 ./*.log
  exit 1
}

pass() { echo "ok at $SECONDS s: $*"; }

# The emulated NIC cannot timestamp a Sync message, so none is ever due.
start_ptp4l() {
  halt ptp4l
  launch ptp4l ptp4l -m -q -H -2 --uds_address /run/ptp4l --logSyncInterval 12 \
    --logAnnounceInterval -2 --fault_reset_interval ASAP "$@"
}

# configure NAME SOURCE PORT [SETTING]
configure() {
  cat >"$1.toml" <<FILE
fabric = "tcp"
memory = "16MiB"
shards = 1
node = [{ name = "$1", address = "127.0.0.1:$3" }]
[clock]
source = "$2"
${4:-}
FILE
}

# clock_has SOURCE SOCKET TEXT...
clock_has() {
  local text
  configure asker "$1" 7400 "ptp4l_socket = '$2'"
  "$kairos" clock --cluster asker.toml --log off --json >clock.log
  for text in "${@:3}"; do grep -qF -- "$text" clock.log || return 1; done
}

is_bounded() { clock_has "$1" "$2" '"synchronized":true' "\"device\":\"$3\""; }
is_refused() { clock_has "$1" "$2" '"error_ns":null' "$3"; }

node_is_bounded() { [[ $("$kairos" status --cluster "$1.toml" --json 2>&1) == *'"synchronized":true'* ]]; }
has_recovered_on() { sed -n "\\|clock changed to $2|,\$p" "$1.log" | grep 'has recovered' >/dev/null; }

test_bond() {
  local node port
  ip link set bond0 type bond mode active-backup miimon 100
  for port in eth0 eth1; do
    ip link set $port down
    ip link set $port master bond0
  done
  ip link set bond0 up
  await "the bond's first port" ip link set bond0 type bond active_slave eth0
  start_ptp4l -i bond0
  await "a bound on the bond" is_bounded bond0 /run/ptp4l /dev/ptp0
  await "the refusal of the backup's PHC" is_refused eth1 /run/ptp4l '--clock bond0'
  configure asked bond0 7401
  configure stated bond0 7402 'error = "1ms"'
  for node in asked stated; do launch $node "$kairos" node --cluster $node.toml --name $node; done
  for node in asked stated; do await "the bound of node $node" node_is_bounded $node; done
  ip link set eth0 down
  for node in asked stated; do
    await "node $node to follow the failover" has_recovered_on $node /dev/ptp1
    await "the new bound of node $node" node_is_bounded $node
    halt $node
  done
  await "the refusal of the failed port's PHC" is_refused /dev/ptp0 /run/ptp4l '--clock bond0'
  pass "running nodes follow a bond from /dev/ptp0 to /dev/ptp1"
  ip link del bond0
  for port in eth0 eth1; do ip link set $port up; done
}

test_stated_error() {
  configure stated eth1 7402 'error = "1ms"'
  launch stated "$kairos" node --cluster stated.toml --name stated
  await "the stated bound" node_is_bounded stated
  echo 1 >/sys/class/ptp/ptp1/n_vclocks
  await "the node to drop its bound" grep -q 'runs free.*steers: /dev/ptp2.*fault=' stated.log
  if node_is_bounded stated; then fail "a PHC that runs free kept its stated bound"; fi
  if "$kairos" clock --cluster stated.toml &>clock.log; then fail "a PHC that runs free was opened"; fi
  grep -q 'runs free' clock.log || fail "the refusal gives another cause"
  echo 0 >/sys/class/ptp/ptp1/n_vclocks
  await "the stated bound again" node_is_bounded stated
  halt stated
  pass "a stated error does not hold for a PHC beneath virtual clocks"
}

test_read_only_socket() {
  start_ptp4l -i eth1 --uds_ro_address /run/ptp4lro
  await "a bound on the read-only socket" is_bounded eth1 /run/ptp4lro /dev/ptp1
  await "the refusal of the other NIC's PHC" is_refused eth0 /run/ptp4lro '--clock eth1'
  pass "on the read-only socket, only the PHC of ptp4l's interface has a bound"
}

test_virtual_clocks() {
  echo 2 >/sys/class/ptp/ptp0/n_vclocks
  phc_ctl -q /dev/ptp3 set &>/dev/null
  start_ptp4l -i eth0 --phc_index 3 --uds_ro_address /run/ptp4lro
  await "a bound on the virtual clock" is_bounded /dev/ptp3 /run/ptp4l /dev/ptp3
  await "the interface to stand for it" is_bounded eth0 /run/ptp4l /dev/ptp3
  await "the refusal of the clock beneath" is_refused /dev/ptp0 /run/ptp4l '--clock eth0'
  await "no bound on the read-only socket" is_refused eth0 /run/ptp4lro 'singles out none'
  pass "the virtual clock that ptp4l uses has a bound, and the physical one has none"
}

test_bond
test_stated_error
if [[ $(ptp4l -v) == 3.* ]]; then
  echo "skipped: the read-only socket and virtual clocks need linuxptp 4, and this is $(ptp4l -v)"
else
  test_read_only_socket
  test_virtual_clocks
fi
