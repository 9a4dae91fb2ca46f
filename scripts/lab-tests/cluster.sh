#!/usr/bin/env bash
# A whole cluster on real verbs. Guest 1 runs n1 and etcd, guest 2 runs n2 and n3, and both run
# clients. Before that, each guest runs a cluster of its own.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/../.."

if [[ ${1:-} != --guest ]]; then
  # shellcheck source=scripts/lib/packages.sh
  source scripts/lib/packages.sh
  build=$(realpath -m "${KAIROS_BUILD:-target/debug}")
  if [[ ! -x $build/kairos || ! -x $build/examples/bank ]]; then
    echo "$build lacks kairos or examples/bank; run 'cargo test --workspace --no-run'" >&2
    exit 2
  fi
  type etcd jq &>/dev/null || install_packages etcd-server jq
  exec scripts/lab.sh -n 2 -c 1 -m 1536 -t 600 \
    "bash scripts/lab-tests/cluster.sh --guest $(printf %q "$build")"
fi

# The guest's own disk is much faster than the host's.
cp "$2/kairos" "$2/examples/bank" "$TMPDIR"
cd "$TMPDIR"
declare -A nodes

fail() {
  echo "FAILED: $*"
  ./kairos status || true
  tail -n 15 ./*.log ./*.json || true
  exit 1
}

passed() { echo "ok at $SECONDS s: $*"; }

# await WHAT COMMAND...
await() {
  local deadline=$((SECONDS + 90))
  until "${@:2}"; do
    ((SECONDS < deadline)) || fail "gave up waiting for $1"
    sleep 0.3
  done
}

status() { ./kairos status --json | jq -ec "$1"; }
holds() { status "$1" >/dev/null; }
expect() { jq -e "$2" "$1" >/dev/null || fail "$1 does not satisfy $2"; }
await_whole() { await "a whole cluster" holds 'all(.shards[]; (.backups | length) == 2)'; }

start_node() {
  ./kairos node --name "$1" &>>"$1.log" &
  nodes[$1]=$!
}

end() {
  kill -KILL "$@"
  wait "$@" 2>/dev/null || true
}

start_cluster() {
  export KAIROS_CLUSTER=$PWD/cluster.toml
  cat >cluster.toml <<'TOML'
fabric = "verbs"
memory = "96MiB"
failure_timeout = "3s"
[control]
etcd = ["192.0.2.1:2379"]
[access]
insecure = true
[[node]]
name = "n1"
address = "192.0.2.1:7401"
[[node]]
name = "n2"
address = "192.0.2.2:7402"
[[node]]
name = "n3"
address = "192.0.2.2:7403"
TOML
  if ((GUEST == 1)); then
    await "etcd" grep -qs 'ready to serve client requests' etcd.out
    start_node n1
    ./kairos bootstrap --timeout 90s >/dev/null
    await_whole
  else
    start_node n2
    start_node n3
  fi
  meet founded
}

ycsb() {
  ./kairos bench ycsb --fabric verbs --keys 300 --duration 2s --in-flight 2 --json \
    >ycsb.json 2>ycsb.log || fail "bench ycsb"
  expect ycsb.json '.fabric == "verbs" and .replicas == 3 and .committed_per_s > 0'
  expect ycsb.json '.ops.reads > 0 and .ops.writes > 0 and .ops.sends > 0'
}

count_reads() {
  ./kairos bench latency --fabric verbs --keys 300 --no-load --samples 300 --duration 100ms --json \
    >latency.json 2>latency.log || fail "bench latency"
  # Two keys can share a place in the table of addresses, and then neither is remembered.
  expect latency.json '.get_remembered | .count == 300 and .reads >= 1 and .reads < 1.1'
  expect latency.json '.get_first | .count == 300 and .reads_p99 == 2'
  passed "a GET is one READ if its address is remembered, and otherwise two"
}

balances() { printf 'get account:%s\n' {0..19} | ./kairos shell --timeout 60s; }
moved_from() { [[ $(balances) != "$1" ]]; }

# Each teller audits as it goes, and ends by itself only if something is wrong.
bank() {
  local round teller before
  for round in 1 2; do
    before=$(balances)
    ./bank cluster.toml 1000000000 &>>bank.log &
    teller=$!
    await "a transfer" moved_from "$before"
    kill -0 $teller || fail "a teller ended in round $round"
    end $teller
  done
  meet tellers-killed
  [[ $(./bank cluster.toml 0 2>&1 | tee -a bank.log) == *"hold 2000" ]] || fail "the bank's total"
  passed "the bank keeps its total while clients are killed"
}

ask() {
  echo "$1" >&"${shell[1]}"
  read -r -t 60 reply <&"${shell[0]}" || fail "no reply to '$1'"
}

# The keys were written by another client, and 24 of them reach every shard. A key that is still
# staged needs its node, so a third client's reads first show that none is.
read_from_stopped_nodes() {
  local key
  if ((GUEST == 1)); then
    { echo begin && printf 'put stop%s value\n' {1..24} && echo commit; } |
      ./kairos shell --timeout 60s | grep -q committed || fail "a write"
    [[ $(printf 'get stop%s\n' {1..24} | ./kairos shell --timeout 60s | uniq) == '"value"' ]] ||
      fail "a write was lost"
    coproc shell { exec ./kairos shell --timeout 20s; }
    for key in {0..19}; do ask "get account:$key"; done
    ask begin
  fi
  meet connected
  kill -STOP "${nodes[@]}"
  meet stopped
  if ((GUEST == 1)); then
    for key in {1..24}; do
      ask "get stop$key"
      [[ $reply == '"value"' ]] || fail "a GET of stop$key from a stopped node gave $reply"
    done
    # shellcheck disable=SC2154 # coproc sets it
    end "$shell_PID"
    passed "GETs succeed while every node is stopped"
  fi
  meet read
  kill -CONT "${nodes[@]}"
}

# The checker's workload keeps starting lists, so the count of records rises while it commits.
await_commits() {
  local before
  await "a primary for each shard" count_records
  await "commits on every shard" holds "all(.shards[]; .records > ${before}[.id])"
}

count_records() { before=$(status 'select(all(.shards[]; .primary)) | [.shards[].records]'); }

# Guest 1 checks the history, while guest 2 kills one of its primaries and starts it again.
fail_over() {
  local verifier victim
  if ((GUEST == 1)); then await_whole; fi
  meet whole
  tc qdisc add dev eth0 root netem loss 1%
  if ((GUEST == 1)); then
    ./kairos bench verify --duration 1h --clients 1 --rate 100 --client-kills 0 --json \
      >verify.json 2>verify.log &
    verifier=$!
  else
    await_commits
    victim=$(status '[.shards[].primary | select(. != "n1")][0]' | tr -d '"')
    end "${nodes[$victim]}"
    await_commits
    passed "every shard commits without $victim"
    start_node "$victim"
    await_whole
    passed "$victim has caught up"
  fi
  meet failed-over
  if ((GUEST == 1)); then
    kill -TERM "$verifier"
    wait "$verifier" || fail "the history"
    expect verify.json '.fabric == "verbs" and .failovers > 0'
    [[ $(tc -s qdisc show dev eth0) =~ dropped\ ([1-9][0-9]*) ]] || fail "no packet was lost"
    passed "a failover passes the checker: $(jq .commits verify.json) commits," \
      "${BASH_REMATCH[1]} packets dropped here"
  fi
  meet verified
}

# Guest 2 is left with only n1 to reach, by a route on which TCP adapts and RoCE cannot.
name_a_narrow_path() {
  tc qdisc del dev eth0 root
  if ((GUEST == 2)); then
    end "${nodes[@]}"
    ip route add 192.0.2.1 dev eth0 mtu lock 600
    await "the wrong MTU to be named" is_mtu_named
    passed "a path that drops full-size packets is named"
  fi
  meet named
}

is_mtu_named() {
  ! ./kairos get key &>mtu.log && grep -q 'but those of 1024 bytes do not' mtu.log
}

alone() {
  if ((GUEST == 1)); then
    ycsb
    passed "a bare bench ycsb runs on verbs"
  else
    ./kairos up --fabric verbs --memory 96MiB &>up.log &
    await "kairos up" grep -q '^ready.*fabric verbs' up.log
    ./kairos put key value --timeout 60s
    [[ $(./kairos get key --timeout 60s) == value ]] || fail "kairos up lost a write"
    kill -TERM $!
    wait $! || fail "kairos up did not stop cleanly"
    passed "kairos up runs on verbs"
  fi
}

if ((GUEST == 1)); then
  etcd --listen-client-urls http://192.0.2.1:2379 --advertise-client-urls http://192.0.2.1:2379 \
    &>etcd.out &
fi
alone
start_cluster
if ((GUEST == 1)); then
  ycsb
  passed "bench ycsb commits on three replicas: $(jq -c '.ops | {reads, writes, sends}' ycsb.json)"
  count_reads
fi
meet measured
bank
read_from_stopped_nodes
fail_over
name_a_narrow_path
