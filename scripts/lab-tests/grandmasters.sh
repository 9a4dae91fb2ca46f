#!/usr/bin/env bash
# Two PTP networks, each with its own grandmaster, until a boundary clock joins them. No node
# restarts. All of them are real ptp4l, with peer-to-peer delay:
#
#   guest 1, nodes a and b:  ptp4l --- far ~ near --- boundary clock --- eth0
#   guest 2, node c:                                          ptp4l --- eth0
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/../.."

if [[ ${1:-} != --guest ]]; then
  kairos=$(realpath -m "${KAIROS_BUILD:-target/debug}")/kairos
  [[ -x $kairos ]] || { echo "run 'cargo build' first" >&2 && exit 2; }
  exec scripts/lab.sh -n 2 -c 1 -m 768 -t 600 \
    "bash scripts/lab-tests/grandmasters.sh --guest ${kairos@Q}"
fi

kairos=$2 patience=120 ptp4l=(ptp4l -m -q -2 -P -f "$PWD/deploy/ptp/ptp4l-software.conf")
first=020000.fffe.00000a second=525400.fffe.000002
# shellcheck source=scripts/host/daemons.sh
source scripts/host/daemons.sh
# shellcheck source=scripts/lib/await.sh
source scripts/lib/await.sh
cd "$TMPDIR"
export KAIROS_CLUSTER=$TMPDIR/cluster.toml

fail() {
  echo "FAILED: $*"
  tail -n 15 ./*.log
  exit 1
}

pass() { echo "ok at $SECONDS s: $*"; }

number() { [[ $(<"$2") =~ \"$1\":(-?[0-9]+) ]] && echo "${BASH_REMATCH[1]}"; }

start_cluster() {
  local node
  for node in client peer; do (umask 077 && echo "the lab's $node secret" >$node.secret); done
  cat >cluster.toml <<'FILE'
fabric = "tcp"
shards = 2
memory = "32MiB"
failure_timeout = "10s"
node = [
  { name = "a", address = "192.0.2.1:7400" },
  { name = "b", address = "192.0.2.1:7401" },
  { name = "c", address = "192.0.2.2:7400" },
]
[access]
client_secret_file = "client.secret"
peer_secret_file = "peer.secret"
[clock]
hop_error = "5ms"
FILE
  for node; do launch "$node" "$kairos" node --name "$node"; done
  ((GUEST == 2)) || "$kairos" bootstrap --timeout 120s || fail "the bootstrap"
  meet founded
}

# announce CLOCK_CLASS FLAG: class 6 with the flags set is what a GPS receiver announces.
announce() {
  pmc -u -b 0 -s /var/run/ptp4l "SET GRANDMASTER_SETTINGS_NP clockClass $1 clockAccuracy 0x23 \
    offsetScaledLogVariance 0xffff currentUtcOffset 37 leap61 0 leap59 0 currentUtcOffsetValid $2 \
    ptpTimescale $2 timeTraceable $2 frequencyTraceable $2 timeSource 0x20" >announce.log
  grep -q "clockClass *$1" announce.log
}

# Every node has a bound, so that nothing but the grandmasters decides the promise.
promises() {
  "$kairos" status --json >status.log &&
    [[ $(grep -o '"synchronized":true' status.log | wc -l) == 3 ]] &&
    grep -q "\"promise\":\"$1\"" status.log
}

is_split() {
  promises serializable && [[ $(<status.log) =~ \"promise_reason\":\"([^\"]*) ]] &&
    reason=${BASH_REMATCH[1]} && [[ $reason == *$first* && $reason == *$second* ]]
}

# Counts $commits, and how many were $strict.
verify() {
  "$kairos" bench verify --duration 2s --clients 1 --client-kills 0 --rate 100 --save history \
    --json >verify.log || fail "bench verify"
  # The final reads, by client 2^32 - 1, alone would show nothing.
  grep -v '"client":4294967295' history | grep -q '"outcome":"committed"' || return 1
  commits=$(number commits verify.log) strict=$(number strict_commits verify.log)
}

has_strict_commits() { verify && ((strict > 0)); }

# is_locked HOPS SETTING: leaves the bound that this setting gives in $error_ns.
is_locked() {
  sed "s/^hop_error.*/$2/" cluster.toml >asker.toml
  "$kairos" clock --cluster asker.toml --log off --json >clock.log
  error_ns=$(number error_ns clock.log) && [[ $(number steps_removed clock.log) == "$1" ]]
}

lead() {
  ip link add far address 02:00:00:00:00:0a type veth peer name near
  ip link set far up
  ip link set near up
  launch ptp4l "${ptp4l[@]}" -i far --priority1 1
  start_cluster a b
  meet split
  await "ptp4l to announce GPS time" announce 6 1
  meet traceable
  await "ptp4l to announce its own time" announce 248 0
  meet split-again
  # It shares the grandmaster's clock, and so has nothing to steer.
  launch boundary "${ptp4l[@]}" -i near -i eth0 --priority1 2 --free_running 1 --uds_address /run/boundary
  meet merged
  halt ptp4l
  meet finished
}

follow() {
  local delay_ns
  launch ptp4l "${ptp4l[@]}" -i eth0
  start_cluster c
  await "the weaker promise, with both grandmasters named" is_split
  await "commits under two grandmasters" verify
  ((strict == 0)) || fail "$strict commits were strict under two grandmasters"
  pass "serializable, and none of $commits commits is strict: $reason"
  meet split

  await "ptp4l to announce GPS time" announce 6 1
  await "the strict promise under two traceable grandmasters" promises 'strictly serializable'
  pass "strictly serializable while both are traceable"
  meet traceable
  await "ptp4l to announce its own time" announce 248 0
  await "the weaker promise again" is_split
  meet split-again

  await "the strict promise after the merge" promises 'strictly serializable'
  await "strict commits" has_strict_commits
  pass "after the merge, $strict of $commits commits are strict"

  await "a bound behind the boundary clock" is_locked 2 'hop_error = "10s"'
  ((error_ns > 10 ** 10 && error_ns < 2 * 10 ** 10)) || fail "one hop of 10 s gave $error_ns ns"
  await "a bound with the default allowance" is_locked 2 ''
  delay_ns=$(number path_delay_ns clock.log)
  pmc -u -b 0 -s /var/run/ptp4l 'GET CURRENT_DATA_SET' >pmc.log
  grep -q 'meanPathDelay *0\.0' pmc.log || fail "ptp4l measures its delay end to end"
  ((delay_ns > 0 && error_ns >= 2 * delay_ns)) || fail "the bound lacks the peer delay of each hop"
  pass "two hops with a peer delay of $delay_ns ns give a bound of $error_ns ns"
  meet merged

  await "a bound once the boundary clock is the grandmaster" is_locked 1 'hop_error = "10s"'
  ((error_ns < 10 ** 10)) || fail "the allowance counts with no boundary clock: $error_ns ns"
  pass "a boundary clock widens the bound by its allowance"
  meet finished
}

if ((GUEST == 1)); then lead; else follow; fi
