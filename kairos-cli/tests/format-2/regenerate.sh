#!/usr/bin/env bash
# Writes this fixture again: regenerate.sh PATH/TO/kairos. Never run it once format 2 is released.
set -euo pipefail

fail() { echo "regenerate.sh: $*" >&2 && exit 1; }
[[ $# == 1 && -x $1 ]] || fail "usage: regenerate.sh PATH/TO/kairos"
kairos=$(realpath "$1") here=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
# shellcheck source=scripts/lib/await.sh
source "$here/../../../scripts/lib/await.sh"
work=$(mktemp -d) up='' shell=''
trap '[[ -z $shell ]] || kill -KILL "$shell"; [[ -z $up ]] || end_processes "$up"; rm -rf "$work"' EXIT
export KAIROS_CLUSTER=$work/cluster KAIROS_LOG=error

start() {
  rm -f "$work/ready"
  "$kairos" up --dir "$KAIROS_CLUSTER" "$@" >"$work/ready" &
  up=$!
  await "the cluster" test -s "$work/ready"
}

stop() { end_processes "$up" && up=; }

# records NAME COUNT: one transaction's worth, which spans the shards.
records() { jq -nc --arg name "$1" "range($2)"' | {key: "\($name)-\(.)", value: ($name * (. + 1))}'; }

fill() { head -c "$1" /dev/zero | "$kairos" put filler - >/dev/null; }

# shards FILTER: what jq makes of the shards' status, unless that is false.
shards() { "$kairos" status --json | jq -ce ".shards | $1"; }

open_shell() {
  rm -f "$work"/{in,out} && mkfifo "$work"/{in,out}
  "$kairos" shell <"$work/in" >"$work/out" &
  shell=$!
  exec 3>"$work/in" 4<"$work/out"
}

close_shell() { exec 3>&- && wait "$shell" && shell=; }

# replies COUNT: the shell's next ones, which must show no failure.
replies() {
  local count reply
  for ((count = 0; count < $1; count++)); do
    read -r -t 30 reply <&4 || fail "the shell gave no reply"
    [[ $reply =~ ^(ok|nil|committed)$ ]] || fail "the shell replied: $reply"
  done
}

# Keys that are only read count toward a transaction's size, so this one goes in small pieces.
begin_slow() {
  {
    echo begin
    printf 'get %01024d\n' {1..1030}
    for key in {1..12}; do echo "put slow-$1-$key v"; done
  } >&3
  replies 1043
}

# The shards that have a transaction staged.
staged() {
  curl -sf "http://$metrics/metrics" | sed -n 's/^kairos_shard_staged{shard="\(.\)"} [1-9].*/\1/p'
}

# Has the shell send its intents, and stops it before it can hear the answers and send the pieces.
commit_and_stop() {
  kill -STOP "$node"
  echo commit >&3
  sleep 0.01
  kill -STOP "$shell"
  kill -CONT "$node"
}

# These reach the files through each shard's checkpoint.
start --nodes 1 --shards 2 --validators 1 --durability disk --memory 64MiB --metrics
read -r node metrics < <("$kairos" status --json | jq -r '.nodes[0] | "\(.pid) \(.metrics)"')
{
  records early 30
  echo '{"key_base64":"/wA=","value":""}'
  jq -nc '{key: "large", value: ("0123456789" * 2000)}'
} | "$kairos" load - >/dev/null

# A client that is killed never acknowledges its last commits, so sweeps leave them unclaimed.
open_shell
printf 'put unclaimed-%s v\n' {1..20} >&3
replies 20
{ kill -KILL "$shell" && wait "$shell"; } 2>/dev/null || shell=
await "unclaimed commits" shards 'any(.unclaimed_commits > 0)' >/dev/null

# A checkpoint must be taken while a commit has its intents staged, and its pieces still to come.
for _ in {1..66}; do fill 500000; done
open_shell
round=0 caught=
while before=$(shards 'select(any(.checkpoints == 0)) | map(.checkpoints)'); do
  ((++round < 300)) || fail "gave up waiting for the checkpoints"
  begin_slow "$round"
  commit_and_stop
  sleep 0.05
  held=$(staged)
  fill 20000
  sleep 0.1
  after=$(shards 'map(.checkpoints)')
  if [[ $after != "$before" && $held == $'0\n1' && $(staged) == "$held" ]]; then caught=$round; fi
  kill -CONT "$shell"
  replies 1
done
[[ -n $caught ]] || fail "no checkpoint met a commit in pieces; run this again"

# These through the log, before and after a restart.
"$kairos" del filler >/dev/null
echo 'begin snapshot' >&3
replies 1
records late 10 | "$kairos" load - >/dev/null
echo commit >&3
replies 1
begin_slow late
echo commit >&3
replies 1
close_shell
await "a sweep" shards 'all(.decisions == 0)' >/dev/null
stop
start
"$kairos" del early-1 >/dev/null
"$kairos" put early-2 overwritten >/dev/null
"$kairos" dump | LC_ALL=C sort >"$here/expected.jsonl"
stop

rm -rf "$here/cluster"
mkdir "$here/cluster"
cp -r "$KAIROS_CLUSTER/n1" "$here/cluster"
# The same shape, with relative paths and no secret.
cp "$here/../format-1/cluster/cluster.toml" "$here/cluster"
