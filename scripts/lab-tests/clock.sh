#!/usr/bin/env bash
# kairos-ptp against real ptp4l and a real PHC: guest 1 is the grandmaster, and guest 2 follows
# it and suffers each fault in turn.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/../.."

if [[ ${1:-} != --guest ]]; then
  watch=${CARGO_TARGET_DIR:-target}/release/examples/watch
  cargo build --quiet --release -p kairos-ptp --example watch
  unit_tests=$(cargo test --quiet -p kairos-ptp --lib --no-run --message-format json |
    sed -n 's/.*"executable":"\([^"]*\)".*/\1/p')
  exec scripts/lab.sh -n 2 -c 1 -m 512 -t 600 \
    "bash scripts/lab-tests/clock.sh --guest $(printf '%q ' "$watch" "$unit_tests")"
fi

watch=$2 unit_tests=$3
out=$TMPDIR/phc.jsonl
seen=0

fail() {
  echo "FAILED: $*"
  grep -h '^{"log"' "$TMPDIR"/*.jsonl || true
  tail -n 2 "$TMPDIR"/*.jsonl /run/kairos-clock/*.log
  exit 1
}

# await WHAT COMMAND...
await() {
  local what=$1 deadline=$((SECONDS + 90))
  shift
  until "$@"; do
    ((SECONDS < deadline)) || fail "gave up waiting for $what"
    sleep 0.2
  done
}

# Each check looks only at what was printed since the last mark.
mark() { seen=$(wc -l <"$out"); }
lines() { tail -n "+$((seen + 1))" "$out" | grep -E "$1"; }
printed() { lines "$1" >/dev/null; }
latest() { grep '"status"' "$out" | tail -n 1; }
synchronized() { [[ $(latest) == *'"synchronized":true'* ]]; }
number() { [[ $2 =~ \"$1\":(-?[0-9]+) ]] && echo "${BASH_REMATCH[1]}"; }
sync_clocks() { scripts/host/clock-sync.sh start -i eth0 --virtual-phc --timeout 120 "$@"; }

# expect_fault KIND CAUSE: it is logged, and the clock loses its trust and its bound.
expect_fault() {
  cause="\"fault\":\"$1\".*$2"
  await "the fault '$2'" printed "$cause"
  await "distrust after '$2'" printed '"error_ns":null.*"trusted":false'
}

# The fault was logged only once, and leases from before it are void.
expect_recovery() {
  await "recovery from $cause" printed 'has recovered'
  await "a bound after $cause" synchronized
  [[ $(lines "$cause" | wc -l) == 1 ]] || fail "$cause was not logged exactly once"
  local before=$generation
  generation=$(number generation "$(latest)")
  ((generation != before)) || fail "$cause left the generation at $before"
  echo "ok, reported once and recovered: $(lines "$cause")"
  mark
}

# upset KIND CAUSE PHC_CTL_COMMAND...: phc2sys is paused, or it would mend the clock unseen.
upset() {
  local phc2sys
  phc2sys=$(</run/kairos-clock/phc2sys.pid)
  kill -STOP "$phc2sys"
  phc_ctl -q "$phc" -- "${@:3}" &>/dev/null
  expect_fault "$1" "$2"
  phc_ctl -q "$phc" freq 0 &>/dev/null
  kill -CONT "$phc2sys"
  expect_recovery
}

# The same Sync message, known by its ingress time, must show the same offset to both.
agrees_with_pmc() {
  local line
  [[ $(pmc -u -b 0 'GET TIME_STATUS_NP') =~ master_offset\ +(-?[0-9]+).*ingress_time\ +([1-9][0-9]+).*gmIdentity\ +([0-9a-f.]+) ]] || return 1
  local offset=${BASH_REMATCH[1]} ingress=${BASH_REMATCH[2]} grandmaster=${BASH_REMATCH[3]}
  sleep 0.3
  line=$(lines "\"ingress_ns\":$ingress,.*\"synchronized\":true" | tail -n 1) || return 1
  [[ $(number offset_ns "$line") == "$offset" && $line == *"\"$grandmaster\""* ]] ||
    fail "pmc has offset $offset from $grandmaster, but Kairos has $line"
  (($(number error_ns "$line") >= ${offset#-})) || fail "the bound is under the offset: $line"
  echo "ok, agrees with pmc: offset $offset ns, bound $(number error_ns "$line") ns"
}

# once PATTERN WATCH_ARGUMENT...: a short-lived process reaches this verdict.
once() { [[ $("$watch" "${@:2}" 2>&1 | tail -n 1) =~ $1 ]]; }

never_moved_oddly() {
  if grep -E '"fault":"(step|racing|frozen|unset)"' "$out"; then fail "a false fault"; fi
  echo "ok, no false fault in $(grep -c '"status"' "$out") status lines"
}

start_watching() {
  "$watch" "$phc" >"$out" &
  watcher=$!
  trap 'kill $watcher' EXIT
  await "a bound on $phc" synchronized
}

lead() {
  "$unit_tests" --ignored phc:: | grep 'ok\. 1 passed' || fail "the ioctls disagree"
  phc=$(sync_clocks --grandmaster)
  start_watching
  [[ $(latest) == *'"is_grandmaster":true'* ]] || fail "the grandmaster does not know that it is"
  await "a bound of zero on the system clock" once '"error_ns":0,' system 1
  meet stop-grandmaster
  never_moved_oddly
  scripts/host/clock-sync.sh stop
  await "the removal of $phc" printed '"fault":"gone"'
  meet restart-grandmaster
  mark
  sync_clocks --grandmaster >/dev/null
  await "the return of $phc" printed 'has recovered'
  [[ $(grep -c '"fault":"gone"' "$out") == 1 ]] || fail "the removal was not logged exactly once"
  echo "ok, reported once and recovered: $(grep '"fault":"gone"' "$out")"
}

follow() {
  local first last rate
  phc=$(sync_clocks)
  start_watching
  first=$(latest)
  await "a Sync message that pmc and Kairos both saw" agrees_with_pmc
  await "ptp4l to bound the system clock" once '"synchronized":true.*"timescale":"utc"' system 1
  once '"device":"/dev/ptp0".*from the system clock.*"trusted":false' eth0 1 ||
    fail "eth0 must resolve to /dev/ptp0, which nothing steers: $("$watch" eth0 1)"
  never_moved_oddly

  await "a bound on $phc" synchronized
  generation=$(number generation "$(latest)")
  mark
  upset step 'stepped by \+3(7\.0|6\.9) s' adj 37
  upset step 'stepped by -3(7\.0|6\.9) s' adj -37
  upset unset 'in 1970' set 0
  upset racing 'runs (9|10|11)\.[0-9]% fast' freq 100000000

  meet stop-grandmaster
  expect_fault unsynchronized '(no recent Sync|not SLAVE)'
  meet restart-grandmaster
  expect_recovery

  last=$(latest)
  rate=$((($(number device_reads "$last") - $(number device_reads "$first")) * 1000000000 /
    ($(number monotonic_ns "$last") - $(number monotonic_ns "$first"))))
  ((rate > 0 && rate <= 100)) || fail "the device was read $rate times a second"
  echo "ok, $rate device reads a second, by $(grep -o '"ioctl":"[a-z]*"' <<<"$last")"
  echo "now() against clock_gettime, emulated: $(grep '"cost"' "$out")"
}

if ((GUEST == 1)); then lead; else follow; fi
meet finished

# With the daemons gone, a step of the system clock is this script's own.
kill "$watcher"
scripts/host/clock-sync.sh stop
if ((GUEST == 2)); then
  out=$TMPDIR/system.jsonl seen=0 generation=0
  "$watch" system 0 0 >"$out" &
  watcher=$!
  await "the stated bound" synchronized
  date -s '-37 seconds' >/dev/null
  expect_fault step 'stepped by -3[0-9]\.[0-9] s'
  expect_recovery
else
  trap - EXIT
  left=$(find /run/ "$TMPDIR" /dev/shm -path "$LAB" -prune -o -type s -print)
  [[ -z $left ]] || fail "sockets were left behind: $left"
fi
