#!/usr/bin/env bash
# RDMA ports and devices come and go under a cluster whose history is being checked. Guest 1 runs n1,
# etcd and the checker, and guest 2 runs n2 and n3. Each also keeps an idle client open.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/../.."

if [[ ${1:-} != --guest ]]; then
  # shellcheck source=scripts/lib/packages.sh
  source scripts/lib/packages.sh
  build=$(realpath -m "${KAIROS_BUILD:-target/debug}")
  if [[ ! -x $build/kairos ]]; then
    echo "$build lacks kairos; run 'cargo test --workspace --no-run'" >&2
    exit 2
  fi
  type etcd jq &>/dev/null || install_packages etcd-server jq
  exec scripts/lab.sh -n 2 -c 1 -m 1536 -t 870 \
    "bash scripts/lab-tests/device.sh --guest $(printf %q "$build")"
fi

# shellcheck source=scripts/lib/await.sh
source scripts/lib/await.sh
patience=120
# The guest's own disk is much faster than the host's.
cp "$2/kairos" "$TMPDIR"
cd "$TMPDIR"
declare -A nodes
settlings=0
if ((GUEST == 1)); then interface=eth0 remote_nodes=2; else interface=rdma0 remote_nodes=1; fi

fail() {
  echo "FAILED: $*"
  ./kairos status | head -n 12 || true
  tail -n 25 ./*.log ./*.json || true
  exit 1
}

passed() { echo "ok at $SECONDS s: $*"; }
status() { ./kairos status --json | jq -ec "$1"; }
# Asking without a pause would take most of the guest's one CPU.
holds() { status "$1" >/dev/null || ! sleep 1; }
on() { if ((GUEST == $1)); then "${@:2}"; fi; }
add_device() { rdma link add rxe0 type rxe netdev $interface; }

# The kernel waits, beyond the reach of any signal, until every process has closed the device.
delete_device() {
  local start=$SECONDS
  rdma link delete rxe0 &
  patience=20 await_exit "rdma link delete" $! || fail "rdma link delete"
  passed "the device is deleted in $((SECONDS - start)) s"
  ! grep -qs 'VmPin:.*[1-9]' /proc/[0-9]*/status || fail "memory is still pinned"
}

# Gives the device an interface of its own, so that TCP outlives its port. That starts down.
separate_port() {
  rdma link delete rxe0
  echo 1 >/proc/sys/net/ipv4/conf/all/arp_ignore
  ip link add rdma0 link eth0 type macvlan
  ip addr add 192.0.2.102/24 dev rdma0 metric 100
  add_device
}

start_node() {
  ./kairos node --name "$1" --log debug &>"$1.log" &
  nodes[$1]=$!
}

start_cluster() {
  export KAIROS_CLUSTER=$PWD/cluster.toml
  cat >cluster.toml <<'TOML'
memory = "96MiB"
failure_timeout = "8s"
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
    etcd --listen-client-urls http://192.0.2.1:2379 --advertise-client-urls http://192.0.2.1:2379 \
      &>etcd.out &
    await "etcd" grep -qs 'ready to serve client requests' etcd.out
    start_node n1
    ./kairos bootstrap --timeout 90s >/dev/null
    await "a whole cluster" holds 'all(.shards[]; (.backups | length) == 2)'
  else
    start_node n2
    start_node n3
  fi
  meet founded
}

# open_shell FLAG...: a client that stays open, for `ask`.
open_shell() {
  coproc shell { exec ./kairos shell "$@" 2>shell.log; }
  # shellcheck disable=SC2154 # coproc sets it
  shell_pid=$shell_PID
}

ask() {
  echo "$1" >&"${shell[1]}"
  read -r -t $patience reply <&"${shell[0]}" || fail "no reply to '$1'"
}

start_clients() {
  open_shell --timeout 60s
  ask "put idle$GUEST value"
  clients=("$shell_pid")
  if ((GUEST == 1)); then
    ./kairos bench verify --duration 1h --clients 1 --rate 30 --client-kills 0 --json \
      >verify.json 2>verify.log &
    verifier=$!
    clients+=("$verifier")
  fi
}

# has_links PID FABRIC: a client maps one buffer for each verbs link.
has_links() {
  local count
  count=$(grep -c kairos-verbs "/proc/$1/maps") || [[ $count == 0 ]] || fail "client $1 has ended"
  if [[ $2 == verbs ]]; then ((count >= remote_nodes)); else ((count == 0)); fi
}

# The checker's workload keeps starting lists, so the count of records rises while it commits.
await_commits() {
  local before
  before=$(status '[.shards[].records]')
  await "commits on every shard" holds "all(.shards[]; .records > ${before}[.id])"
}

# settle FABRIC WHAT: waits until the links between the guests are on that fabric, and in use.
settle() {
  local pid
  for pid in "${clients[@]}"; do await "client $pid on $1" has_links "$pid" "$1"; done
  if ((GUEST == 1)); then
    await "every node on $1" holds "[.nodes[].fabric] == [\"$1\", \"shm+$1\", \"shm+$1\"]"
    await_commits
    passed "$2: every shard commits over $1"
  fi
  meet "settled-$((++settlings))"
}

# The port is active and loses every packet, so an attempt to return to verbs is slow to fail.
block_path() {
  local losses
  losses=$(grep -c 'lost a link' n2.log)
  tc qdisc add dev rdma0 root netem loss 100%
  ip link set rdma0 up
  await "an attempt to fail" grep -qE 'not set up.*(do not pass|cannot find a path)' n2.log
  tc qdisc del dev rdma0 root
  (($(grep -c 'lost a link' n2.log) == losses)) || fail "a failed attempt cost a TCP link"
  passed "an attempt on a blocked path leaves the TCP links alone"
}

check_history() {
  kill -TERM "$verifier"
  await_exit "the checker" "$verifier" || fail "the history"
  jq -e '.commits > 0 and .failovers == 0 and .unknown == 0' verify.json >/dev/null ||
    fail "switching disturbed the cluster"
  passed "$(jq .commits verify.json) commits pass the checker, with no failover"
}

# The client has been idle since it connected over TCP. With the other guest's nodes stopped, only
# one-sided reads can bring keys that it has never seen, and 24 of them reach every shard.
read_from_stopped_nodes() {
  local key
  if ((GUEST == 1)); then
    { echo begin && printf 'put stop%s value\n' {1..24} && echo commit; } |
      ./kairos shell --timeout 60s | grep -q committed || fail "a write"
    [[ $(printf 'get stop%s\n' {1..24} | ./kairos shell --timeout 60s | uniq) == '"value"' ]] ||
      fail "a write was lost"
    for key in {1..24}; do ask "get absent$key"; done
    ask begin
  fi
  meet connected
  on 2 kill -STOP "${nodes[@]}"
  meet stopped
  if ((GUEST == 1)); then
    for key in {1..24}; do
      ask "get stop$key"
      [[ $reply == '"value"' ]] || fail "a GET of stop$key from a stopped node gave $reply"
    done
    passed "the client that stayed open reads one-sidedly"
  fi
  meet read
}

answers() {
  ask "$1"
  [[ $reply =~ $2 ]]
}

# Where verbs is named, nothing replaces it.
named_verbs() {
  unset KAIROS_CLUSTER
  ./kairos up --fabric verbs --memory 96MiB &>up.log &
  await "kairos up" grep -qs '^ready.*fabric verbs' up.log
  open_shell --timeout 3s
  await "a write" answers "put key kept" ^ok
  delete_device
  await "the client to name the cause" answers "put other value" "no RDMA device"
  await "the nodes to name the cause" grep -q 'no RDMA device' up.log
  add_device
  await "a write" answers "put other value" ^ok
  answers "get key" kept || fail "a write was lost: $reply"
  await "every node on verbs" holds 'all(.nodes[]; .fabric == "verbs")'
  passed "with verbs named, links fail with the cause, and recover"
}

on 2 separate_port
start_cluster
start_clients
settle tcp "the port is not yet active"
on 2 ip link set rdma0 up
settle verbs "the port is up"
on 1 delete_device
settle tcp "the device is gone"
on 1 add_device
settle verbs "the device is back"
on 2 ip link set rdma0 down
settle tcp "the port is down"
on 2 block_path
settle verbs "the port is up again"
on 1 check_history
read_from_stopped_nodes
kill -KILL "${nodes[@]}" "$shell_pid"
wait "${nodes[@]}" "$shell_pid" 2>/dev/null || true
on 2 named_verbs
