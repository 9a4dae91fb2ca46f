#!/usr/bin/env bash
# Kairos on verbs, real ptp4l and a real PHC, set up by the steps that cluster.sh runs. Guest 1 is
# the grandmaster, with two nodes. Guest 2 follows it, with one, and suffers each fault in turn.
# Both move money all the while.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/../.."

if [[ ${1:-} != --guest ]]; then
  build=$(realpath -m "${KAIROS_BUILD:-target/debug}") unit_tests=''
  for file in "$build"/deps/kairos_ptp-*; do
    if [[ $file != *.d && -x $file && $file -nt $unit_tests ]]; then unit_tests=$file; fi
  done
  for file in "$build"/{kairos,examples/bank,examples/fixed_lease} "$unit_tests"; do
    [[ -x $file ]] || { echo "run 'cargo test --workspace --no-run' first" >&2 && exit 2; }
  done
  exec scripts/lab.sh -n 2 -c 1 -m 768 -t 600 \
    "bash scripts/lab-tests/clock.sh --guest ${build@Q} ${unit_tests@Q}"
fi

build=$2 unit_tests=$3 steps=$PWD/scripts/host daemons=/run/kairos-clock
kairos=$build/kairos
# shellcheck source=scripts/host/daemons.sh
source "$steps/daemons.sh"
cd "$TMPDIR"
export KAIROS_CLUSTER=$TMPDIR/cluster.toml
if ((GUEST == 1)); then nodes=(a b) role=(--grandmaster); else nodes=(c) role=(); fi
log=${nodes[0]}.log seen=0

fail() {
  echo "FAILED: $*"
  tail -n 15 ./*.log $daemons/*.log
  exit 1
}

pass() { echo "ok at $SECONDS s: $*"; }

# await WHAT COMMAND...
await() {
  local deadline=$((SECONDS + 90))
  until "${@:2}"; do
    ((SECONDS < deadline)) || fail "gave up waiting for $1"
    [[ ! -e $LAB/status.$((3 - GUEST)) ]] || fail "the other guest ended, during the wait for $1"
    sleep 0.3
  done
}

number() { [[ $2 =~ \"$1\":(-?[0-9]+) ]] && echo "${BASH_REMATCH[1]}"; }

phc_ms() {
  [[ $(phc_ctl -q "$phc" get 2>&1) =~ time\ is\ ([0-9]+)\.([0-9]{3}) ]] &&
    echo "${BASH_REMATCH[1]}${BASH_REMATCH[2]}"
}

prepare() { phc=$("$steps/prepare.sh" "192.0.2.$GUEST" --softroce --sync virtual-phc "${role[@]}"); }

start_cluster() {
  local node
  for node in client peer; do (umask 077 && echo "the lab's $node secret" >$node.secret); done
  cat >cluster.toml <<'FILE'
fabric = "verbs"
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
source = "/dev/ptp1"
FILE
  for node in "${nodes[@]}"; do
    "$steps/run.sh" --detach "$node" "$kairos" node --name "$node" --clock /dev/ptp1
  done
  ((GUEST == 2)) || "$kairos" bootstrap --timeout 90s || fail "the bootstrap"
  meet founded
}

is_strict() {
  local status
  status=$("$kairos" status --json) &&
    [[ $status == *'"promise":"strictly serializable"'* && $status != *'"up":false'* ]] &&
    [[ $(grep -o '"fabric":"verbs"' <<<"$status" | wc -l) == 3 ]]
}

is_only_serializable() { [[ $("$kairos" status --json) == *'"promise":"serializable"'* ]]; }

# Each round of the bank ends with an audit, and a line in the log.
start_load() {
  # shellcheck disable=SC2016 # the inner shell expands it
  "$steps/run.sh" --detach bank bash -c \
    'trap exit TERM; while :; do "$0" "$KAIROS_CLUSTER" 25; done' "$build/examples/bank"
}

rounds() { grep -c 'the accounts hold 2000$' bank.log || true; }

has_rounds() {
  if grep 'the accounts hold' bank.log | grep -v 'hold 2000$'; then fail "the total changed"; fi
  (($(rounds) >= $1))
}

commits() { await "commits $1" has_rounds $(($(rounds) + 1)); }

# The node's log since the last mark.
mark() { seen=$(wc -l <"$log"); }
logged() { tail -n "+$((seen + 1))" "$log" | grep -E "$1"; }
has_logged() { logged "$1" >/dev/null; }
is_good() { [[ $(grep -E 'fault=|has recovered' "$log" | tail -n 1) != *fault=* ]]; }

# A busy emulator can cause faults of its own, so only the lines up to the recovery count.
expect_recovery() {
  local lines
  await "recovery from '$1'" is_good
  lines=$(logged . | sed -En "/$1/,\$p" | sed '/has recovered/,$d' | grep -E "$1")
  [[ $lines != *$'\n'* ]] || fail "'$1' was logged more than once"
  pass "${lines#*WARN }"
}

# Pauses phc2sys, which would mend the clock unseen, at a moment when it has nothing to mend.
pause_while_good() {
  is_good || return 1
  signal STOP $daemons/phc2sys
  phc_ctl -q "$phc" freq 0 &>/dev/null
  mark
  is_good && return
  signal CONT $daemons/phc2sys
  return 1
}

# upset CAUSE PHC_CTL_COMMAND...
upset() {
  await "a good clock" pause_while_good
  phc_ctl -q "$phc" -- "${@:2}" &>/dev/null
  await "the fault '$1'" has_logged "$1"
  commits "during '$1'"
  phc_ctl -q "$phc" freq 0 &>/dev/null
  signal CONT $daemons/phc2sys
  expect_recovery "$1"
}

# One Sync message, known by its ingress time, must show the same offset to both.
agrees_with_pmc() {
  local clock asker offset error rate ingress
  while echo 'GET TIME_STATUS_NP'; do sleep 0.05; done | pmc -u -b 0 >pmc.out &
  asker=$!
  clock=$("$kairos" clock --clock "$phc" --json)
  kill $asker
  error=$(number error_ns "$clock") && ingress=$(number ingress_ns "$clock") || return 1
  [[ $(<pmc.out) =~ master_offset\ +(-?[0-9]+)[[:space:]]+ingress_time\ +$ingress ]] || return 1
  offset=${BASH_REMATCH[1]} rate=$(number device_reads_per_s "$clock")
  [[ $(number offset_ns "$clock") == "$offset" ]] || fail "pmc has the offset $offset, and Kairos $clock"
  ((error >= ${offset#-})) || fail "the bound is under the offset: $clock"
  ((rate > 0 && rate <= 100)) || fail "the device was read $rate times a second"
  pass "pmc and Kairos both have the offset $offset ns; bound $error ns; $rate device reads a second"
}

doctor_passes() { "$kairos" doctor --name c >doctor.log; }

read_key() { echo account:0 >&"${reader[1]}" && read -r -t 90 reply <&"${reader[0]}"; }
is_leased() { read_key && [[ $reply == hit ]]; }
phc_is_past() { (($(phc_ms) > $1)); }

# The system clock leaps an hour ahead, and the lease holds. Then it goes back and runs a tenth
# slow, taking CLOCK_MONOTONIC with it, and the lease still ends on time.
lease_follows_the_phc() {
  local lease_ms=4000 earliest latest deadline
  earliest=$(phc_ms)
  read_key
  [[ $reply == miss ]] || return 1
  latest=$(phc_ms)
  date -s '+1 hour' >/dev/null
  read_key
  date -s '-1 hour' >/dev/null
  # After a long stall this try shows nothing.
  ! phc_is_past $((earliest + lease_ms - 50)) || return 1
  [[ $reply == hit ]] || fail "a step of the system clock ended a lease"
  date -s '-1 hour' >/dev/null
  phc_ctl -q CLOCK_REALTIME -- freq -100000000 &>/dev/null
  # The pauses of `await` would hide a lease that ends a little late.
  deadline=$((SECONDS + 90))
  until phc_is_past $((latest + lease_ms + 50)); do
    ((SECONDS < deadline)) || fail "gave up waiting for the PHC to pass the lease's end"
  done
  read_key
  date -s '+1 hour' >/dev/null
  [[ $reply == miss ]] || fail "a lease outlasted its end on the PHC"
  pass "a lease ends by the PHC, whatever the system clock does"
}

# With the daemons paused and the error stated, nothing ties the PHC to the system clock.
test_lease() {
  signal STOP $daemons/phc2sys
  signal STOP $daemons/ptp4l
  phc_ctl -q "$phc" freq 0 &>/dev/null
  echo 'error = "1ms"' >>cluster.toml
  coproc reader { exec "$steps/run.sh" reader "$build/examples/fixed_lease" cluster.toml 4; }
  await "a lease" is_leased
  await "a lease with no stall in it" lease_follows_the_phc
}

lead() {
  KAIROS_TEST_PHC=/dev/ptp0 "$unit_tests" phc::tests::the_basic_ioctl &>ioctls.log || true
  grep -q 'ok\. 1 passed' ioctls.log || fail "the ioctls disagree"
  meet faults-done
  commits "after the follower's faults"
  mark
  "$steps/clock-sync.sh" stop
  await "the removal of $phc" has_logged 'the device is gone'
  meet restart-grandmaster
  prepare
  expect_recovery 'the device is gone'
}

follow() {
  await "a Sync message that pmc and Kairos both saw" agrees_with_pmc
  await "the doctor's approval" doctor_passes
  await "the strict promise, on verbs" is_strict
  commits "at all"
  pass "strictly serializable on verbs and $phc"
  upset 'stepped by \+3(7\.0|6\.9) s' adj 37
  upset 'stepped by -3(7\.0|6\.9) s' adj -37
  upset 'is in 1970' set 0
  upset 'runs ([5-9]|1[0-4])\.[0-9]% fast' freq 100000000
  await "a good clock" is_good
  mark
  meet faults-done
  await "the loss of the grandmaster" has_logged 'no recent Sync|not SLAVE'
  await "the weaker promise" is_only_serializable
  commits "without a grandmaster"
  meet restart-grandmaster
  expect_recovery 'no recent Sync|not SLAVE'
  await "the strict promise again" is_strict
}

# The lab's own device goes, so that prepare.sh has to add one.
"$steps/../softroce.sh" --remove >/dev/null
prepare
[[ $phc == /dev/ptp1 ]] || fail "the virtual PHC is $phc"
start_cluster
start_load
if ((GUEST == 1)); then lead; else follow; fi
commits "after every fault"
meet load-done
halt bank
has_rounds 1
pass "the total held in $(rounds) rounds; $(grep -vc 'hold 2000$' bank.log || true) ended early"
grep -v 'hold 2000$' bank.log | sort | uniq -c || true
((GUEST == 1)) || test_lease
meet finished

"$steps/teardown.sh"
left=$(find /dev/ptp1 /dev/shm/* /sys/class/infiniband/* 2>/dev/null || true)
left+=$(grep -lE '^(kairos|ptp4l|phc2sys)$' /proc/[0-9]*/comm 2>/dev/null || true)
[[ -z $left ]] || fail "teardown left $left"
pass "teardown left nothing"
