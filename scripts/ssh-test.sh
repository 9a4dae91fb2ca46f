#!/usr/bin/env bash
# Tests cluster.sh against three real sshd processes on loopback, with keys of their own. Clock
# sync and SoftRoCE are left to the lab. It builds nothing.
set -euo pipefail
# shellcheck source=scripts/lib/signals.sh
source "$(dirname "${BASH_SOURCE[0]}")/lib/signals.sh"
restore_signals "$0" "$@"
cd "$(dirname "${BASH_SOURCE[0]}")/.."
# shellcheck source=scripts/lib/packages.sh
source scripts/lib/packages.sh
# shellcheck source=scripts/lib/await.sh
source scripts/lib/await.sh

kairos=$(realpath -m "${KAIROS_BUILD:-target/debug}/kairos")
hash sshd ssh jq ss 2>/dev/null || install_packages openssh-server openssh-client jq iproute2
work=$(mktemp -d) pids=() run=''

finish() {
  # A run tears down over ssh, so it goes before the servers.
  [[ -z $run ]] || end_processes "-$run"
  end_processes "${pids[@]}"
  rm -rf "$work"
}
trap finish EXIT
trap 'exit 130' INT TERM

fail() {
  echo "FAILED: $*" >&2
  tail -n 30 "$work/log" >&2
  exit 1
}

listening() { [[ -n $(ss -Hltn "sport = $1") ]]; }

# Sets $port to a free one, below those that the kernel hands out.
port=$((20000 + RANDOM % 10000))
next_port() { while listening $((++port)); do :; done; }

# start_sshd NAME ADDRESS
start_sshd() {
  next_port
  cat >"$work/$1.conf" <<CONF
ListenAddress $2:$port
HostKey "$work/host_key"
AuthorizedKeysFile "$work/key.pub"
AuthenticationMethods publickey
StrictModes no
PidFile none
# Keeps the user's own login scripts out of the test, and gives it one that talks.
SetEnv HOME="$work/home"
CONF
  "$(command -v sshd)" -D -f "$work/$1.conf" -E "$work/log" &
  pids+=($!)
  await "sshd $1" listening $port
  echo "[$2]:$port $(<"$work/host_key.pub")" >>"$work/known_hosts"
  printf 'Host %s\nHostName %s\nPort %s\n' "$1" "$2" $port >>"$work/ssh_config"
}

# begin NAME ARGUMENT...: starts cluster.sh as a terminal would, in a process group of its own.
begin() {
  out=$work/$1
  set -m
  scripts/cluster.sh --ssh-config "$work/ssh_config" --kairos "$kairos" --sync none \
    --remote-dir "$work/remote hosts" --out "$out" --set memory=64MiB --set failure_timeout=10s \
    "${@:2}" >"$work/stdout" 2>"$work/log" </dev/null &
  set +m
  run=$!
}

# expect STATUS WORDS: the run ends so, says so, and leaves no file, process or secret behind.
expect() {
  local status=0
  await_exit "cluster.sh in ${out##*/}" "$run" || status=$?
  run=''
  ((status == $1)) || fail "cluster.sh ended with $status, not $1"
  grep -qF -- "$2" "$work/log" || fail "cluster.sh did not say '$2'"
  [[ -z $(ls -A "$work/remote hosts") ]] || fail "a folder was left on a host"
  [[ $(ls -l /proc/[0-9]*/exe 2>/dev/null) != *"$work"* ]] || fail "a process was left on a host"
  [[ -z $(find "$out" -name '*.secret') ]] || fail "a secret was collected"
  echo "ok: ${out##*/}"
}

experiment_runs() { compgen -G "$work/remote hosts/*/run/experiment.pid" >/dev/null; }

# As root, sshd wants the empty folder that its service would make.
((EUID != 0)) || mkdir -p /run/sshd
mkdir "$work/home" "$work/remote hosts"
echo 'echo "welcome to this host"' >"$work/home/.bashrc"
for key in key host_key; do ssh-keygen -q -t ed25519 -N '' -f "$work/$key"; done
cat >"$work/ssh_config" <<CONF
IdentityFile "$work/key"
IdentitiesOnly yes
IdentityAgent none
UserKnownHostsFile "$work/known_hosts"
GlobalKnownHostsFile /dev/null
StrictHostKeyChecking yes
KexAlgorithms curve25519-sha256
CONF
start_sshd one 127.0.0.1
start_sshd two 127.0.0.2
start_sshd app 127.0.0.3
next_port && one=one=:$port
next_port && two=two=127.0.0.4:$port
next_port && printf 'Host down\nHostName 127.0.0.1\nPort %s\n' $port >>"$work/ssh_config"
bench=(bench ycsb --keys 1000 --json)

echo copied >"$work/it's a file"
begin a-result "$one" "$two" --client app --set fabric=tcp --copy "$work/it's a file" -- "${bench[@]}" --duration 500ms
expect 0 'strictly serializable'
jq -e '.fabric == "tcp" and .committed_per_s > 0' "$work/stdout" >/dev/null || fail "no commits: $(<"$work/stdout")"
cmp "$work/stdout" "$out/client1/experiment.out"
cmp "$work/it's a file" "$out/client1/it's a file"
jq -e '[.nodes[] | select(.up) | .address | split(":")[0]] == ["127.0.0.1", "127.0.0.4"]' \
  "$out/status.json" >/dev/null || fail "the nodes were not at their addresses"
grep -q stopped "$out/node2/node2.log" || fail "node2's log does not show a clean stop"

begin ctrl-c "$one" -- "${bench[@]}" --duration 10m
await "the experiment" experiment_runs
kill -INT -- "-$run"
expect 130 'tearing down'
[[ -s $out/node1/node1.log ]] || fail "the log of an interrupted run was not collected"

begin a-failed-experiment "$one" -- get "no such key"
expect 1 'the experiment failed on one'

begin a-node-that-cannot-start "$one" --set 'node.cores=[1023]'
expect 2 'cannot run on core 1023'

begin a-host-that-is-down "$one" down
expect 2 'copying Kairos failed on down'
