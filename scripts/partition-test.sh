#!/usr/bin/env bash
# Network partitions under `kairos bench verify`.
set -euo pipefail
# shellcheck source=scripts/lib/signals.sh
source "$(dirname "${BASH_SOURCE[0]}")/lib/signals.sh"
restore_signals "$0" "$@"

usage() {
  cat <<'USAGE'
usage: partition-test.sh [ROUNDS]

Runs three nodes and three etcd members in network namespaces of its own, and cuts a primary off
ROUNDS (5) times, in five ways in turn, while `kairos bench verify` records a history. It builds
nothing: it runs $KAIROS_BUILD/kairos (target/debug/kairos).

Exit status: 0 if every cut was survived and the history passed, 1 if not, 2 for bad usage, and 77
if this host allows no network namespaces.
USAGE
}

script=$(realpath "${BASH_SOURCE[0]}")
# shellcheck source=scripts/lib/packages.sh
source "${script%/*}/lib/packages.sh"
# shellcheck source=scripts/lib/await.sh
source "${script%/*}/lib/await.sh"
kairos=$(realpath -m "${KAIROS_BUILD:-${script%/*}/../target/debug}/kairos")

unable() {
  echo "the partition test cannot run on this host: $*" >&2
  exit 77
}

if [[ ${1:-} != --inside ]]; then
  if [[ ${1:-} == -h || ${1:-} == --help ]]; then usage && exit; fi
  if (($# > 1)) || [[ ! ${1:-5} =~ ^[1-9][0-9]{0,5}$ ]]; then usage >&2 && exit 2; fi
  [[ -x $kairos ]] || { echo "$kairos is missing; run 'cargo build' first" >&2 && exit 2; }
  # Whatever ends the script, the kernel then removes its processes, links and rules.
  isolate=(unshare --net --mount --pid --fork --kill-child)
  ((EUID == 0)) || isolate+=(--map-root-user)
  why=$("${isolate[@]}" true 2>&1) || unable "namespaces are not allowed ($why); try it as root"
  if ! type etcd ip jq nft &>/dev/null; then
    install_packages etcd-server iproute2 jq nftables || unable "it needs etcd, ip, jq and nft"
  fi
  dir=$(mktemp -d)
  trap 'kill -KILL "$!" 2>/dev/null || true; wait; rm -rf "$dir"' EXIT
  trap 'exit 130' INT
  trap 'exit 143' TERM
  "${isolate[@]}" bash "$script" --inside "${1:-5}" "$dir" &
  # Every wait of the script inside has its own limit.
  wait "$!"
  exit
fi

rounds=$2
cd "$3"
export KAIROS_CLUSTER=$PWD/cluster.toml

fail() {
  echo "FAILED: $*" >&2
  timeout 30 "$kairos" status >&2 || true
  tail -n 25 n?.log verify.* >&2 || true
  exit 1
}

status() { timeout 30 "$kairos" status --json | jq -er "$1"; }
holds() { status "$1" >/dev/null; }
address() { echo "198.18.${1#n}.2"; }

# The clients live in this namespace, which routes between those of the nodes.
make_network() {
  local node
  mount -t tmpfs none /run && ip link set lo up && echo 1 >/proc/sys/net/ipv4/ip_forward || return
  for node in n1 n2 n3; do
    ip netns add $node &&
      ip link add $node type veth peer name eth0 netns $node &&
      ip address add "198.18.${node#n}.1/24" dev $node &&
      ip link set $node up &&
      ip -n $node -batch - <<<"link set lo up
        address add $(address $node)/24 dev eth0
        link set eth0 up
        route add default via 198.18.${node#n}.1" || return
  done
  nft -f - <<<'table ip cuts {
    chain peers { type filter hook forward priority 0; }
    chain to_clients { type filter hook input priority 0; }
    chain from_clients { type filter hook output priority 0; }
  }'
}

start_cluster() {
  local node members='' endpoints='' nodes='' at
  for node in n1 n2 n3; do
    at=$(address $node)
    members+=,$node=http://$at:2380
    endpoints+="\"$at:2379\","
    nodes+=$'[[node]]\n'"name = \"$node\""$'\n'"address = \"$at:7400\""$'\n'
  done
  for role in client peer; do (umask 077 && head -c 32 /dev/urandom | base64 >$role.secret); done
  # The namespaces share one clock, so real-time order is promised and checked.
  cat >cluster.toml <<TOML
fabric = "tcp"
[clock]
error = "1us"
[control]
etcd = [$endpoints]
[access]
client_secret_file = "client.secret"
peer_secret_file = "peer.secret"
$nodes
TOML
  for node in n1 n2 n3; do
    at=http://$(address $node)
    ip netns exec $node env -i PATH="$PATH" etcd --name $node --initial-cluster "${members#,}" \
      --listen-client-urls "$at:2379" --advertise-client-urls "$at:2379" \
      --listen-peer-urls "$at:2380" --initial-advertise-peer-urls "$at:2380" \
      --heartbeat-interval 50 --election-timeout 500 --pre-vote &>"etcd-$node.log" &
    ip netns exec $node "$kairos" node --name $node &>$node.log &
  done
  "$kairos" bootstrap --timeout 60s >/dev/null
}

await_whole() {
  await "a whole cluster" holds 'all(.shards[]; .primary and (.backups | length) == 2)'
}

# The workload keeps starting lists, so every shard's count of records rises while it commits.
await_commits() {
  local before
  await "a primary for each shard" holds 'all(.shards[]; .primary)'
  before=$(status '[.shards[].records] | tojson')
  await "commits on every shard" holds "all(.shards[]; .records > ${before}[.id] + 10)"
}

drop() { nft add rule ip cuts "$@" drop; }

# cut_off ROUND: partitions a primary, and waits until the cluster has dealt with that.
cut_off() {
  local shard=$(($1 % 3)) primary backup how dealt_with
  await_whole
  read -r primary backup < <(status ".shards[$shard] | \"\(.primary) \(.backups[0])\"")
  dealt_with="all(.shards[]; .primary and .primary != \"$primary\")"
  case $(($1 % 5)) in
    0)
      how="is cut off from the other nodes, but not from the clients"
      drop peers iifname "$primary"
      drop peers oifname "$primary"
      ;;
    1)
      how="cannot send to the other nodes"
      drop peers iifname "$primary"
      ;;
    2)
      how="cannot hear the other nodes"
      drop peers oifname "$primary"
      ;;
    3)
      how="is cut off from $backup alone"
      drop peers iifname "$primary" oifname "$backup"
      drop peers iifname "$backup" oifname "$primary"
      dealt_with="any(.shards[]; (.backups | length) == 1)"
      ;;
    4)
      how="is cut off from everything"
      drop peers iifname "$primary"
      drop peers oifname "$primary"
      # A refusal, unlike silence, spares each `kairos status` its timeout.
      nft add rule ip cuts from_clients oifname "$primary" tcp flags syn reject with tcp reset
      drop to_clients iifname "$primary"
      drop from_clients oifname "$primary"
      ;;
  esac
  echo "round $(($1 + 1)): $primary $how"
  await "the cluster to deal with that" holds "$dealt_with"
  await_commits
  nft flush table ip cuts
}

why=$(make_network 2>&1) || unable "it cannot set up veth links and nftables ($why)"
start_cluster
await_whole
"$kairos" bench verify --duration 30d --rate 1k --client-kills 0 --json >verify.json 2>verify.log &
verifier=$!
await_commits
for ((round = 0; round < rounds; round++)); do cut_off $round; done
await_whole
await_commits
kill -TERM $verifier
# The time that the check takes grows with the history.
patience=$((60 + 5 * rounds)) await_exit "bench verify" $verifier || fail "the history did not pass"
jq -e '.strict_commits > 0 and .failovers > 0' verify.json >/dev/null || fail "too little was checked"
jq -r '"passed: \(.commits) commits, \(.aborts) aborts, \(.unknown) of unknown outcome"' verify.json
