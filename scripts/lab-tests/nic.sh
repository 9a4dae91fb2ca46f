#!/usr/bin/env bash
# What doctor says of a NIC, and where a node puts its worker and store, in one guest that has two
# NUMA nodes with a core each.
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
  type jq &>/dev/null || install_packages jq
  exec scripts/lab.sh -N 2 -t 600 "bash scripts/lab-tests/nic.sh --guest $(printf %q "$build")"
fi

# shellcheck source=scripts/lib/await.sh
source scripts/lib/await.sh
# The guest's own disk is much faster than the host's.
cp "$2/kairos" "$TMPDIR"
cd "$TMPDIR"
export KAIROS_CLUSTER=$PWD/cluster.toml

fail() {
  echo "FAILED: $*"
  tail -n 40 ./*.log || true
  exit 1
}

# cluster ADDRESS [TOP_SETTING] [NODE_SETTING]
cluster() {
  cat >cluster.toml <<TOML
shards = 1
validators = 0
memory = "32MiB"
${2:-}
[clock]
error = "50us"
[access]
insecure = true
[[node]]
name = "a"
address = "$1:7400"
${3:-}
TOML
}

doctor() { ./kairos doctor --json "$@" >doctor.log || (($? == 1)); }

# says CHECK OUTCOME WORDS
says() {
  jq -e --arg name "$1" --arg outcome "$2" --arg words "$3" \
    '.checks[] | select(.name == $name) | .outcome == $outcome and (.detail + .remedy | contains($words))' \
    doctor.log >/dev/null || fail "doctor's $1 is not '$2' with '$3'"
}

ip addr add 198.51.100.1/24 dev eth0
ip addr add 203.0.113.1/32 dev lo
cluster 198.51.100.1 'pkey = 0xffff'
await "the second address's GID" grep -qs c633:6401 /sys/class/infiniband/rxe0/ports/1/gids/{1..4}
doctor --name a
says route ok '198.51.100.1, pkey 0xffff)'
says 'queue pair' ok connected
says lossless warn 'traffic class 0'
cluster 198.51.100.1 'traffic_class = 104'
doctor
says route ok '198.51.100.1)'
says lossless skip 'traffic class 104'
cluster 203.0.113.1
doctor --name a
says route warn 'does not have that address'
cluster 192.0.2.1 'pkey = 0x8001'
doctor --name a
says route fail 'RoCE, which has no partition 0x8001'
cluster 192.0.2.1
(
  ulimit -l 64
  setpriv --bounding-set -ipc_lock ./kairos doctor --json --name a >doctor.log || (($? == 1))
)
says 'queue pair' fail 'ulimit -l'
echo "ok at $SECONDS s: doctor follows the node's address, and connects a queue pair"

worker_is_on() {
  local worker
  worker=$(grep -lx '.*worker0' /proc/"$node"/task/*/comm) &&
    grep -qx "Cpus_allowed_list:.$1" "${worker%comm}status"
}

# places NIC_NODE WORKER_NODE [NODE_SETTING]: the store is pinned, so all of it is somewhere.
places() {
  echo "$1" >/sys/class/net/eth0/device/numa_node
  cluster 192.0.2.1 '' "${3:-}"
  ./kairos node --name a &>node.log &
  node=$!
  await "the node to listen" grep -q listening node.log
  ./kairos bootstrap &>bootstrap.log || fail "the bootstrap"
  await "the worker to be on core $2" worker_is_on "$2"
  grep kairos-region "/proc/$node/numa_maps" >maps.log
  if ! grep -q " prefer:$2 .* N$2=8192 " maps.log; then fail "the store is not on NUMA node $2"; fi
  end_processes "$node"
}

places 0 0
places 1 1
places 1 0 'cores = [0]'
grep -q 'core 0 is on NUMA node 0 and the NIC on 1' node.log || fail "a far core gives no warning"
echo "ok at $SECONDS s: the worker and its store follow the NIC, unless a core is named"
