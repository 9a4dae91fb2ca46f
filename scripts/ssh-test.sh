#!/usr/bin/env bash
# Tests cluster.sh and hardware-check.sh against real sshd processes on loopback, each with another
# login shell, and with keys of their own. Clock sync and verbs are left to the lab. It builds nothing.
set -euo pipefail
# shellcheck source=scripts/lib/signals.sh
source "$(dirname "${BASH_SOURCE[0]}")/lib/signals.sh"
restore_signals "$0" "$@"
cd "$(dirname "${BASH_SOURCE[0]}")/.."
# shellcheck source=scripts/lib/packages.sh
source scripts/lib/packages.sh
# shellcheck source=scripts/lib/await.sh
source scripts/lib/await.sh
# shellcheck source=scripts/lib/test-sshd.sh
source scripts/lib/test-sshd.sh
# shellcheck source=scripts/lib/toml.sh
source scripts/lib/toml.sh
# shellcheck source=scripts/lib/compare-clocks.sh
source scripts/lib/compare-clocks.sh

kairos=$(realpath -m "${KAIROS_BUILD:-target/debug}/kairos")
hash sshd ssh jq ss dash tcsh fish ib_read_lat 2>/dev/null ||
  install_packages openssh-server openssh-client jq iproute2 dash tcsh fish perftest
work=$(mktemp -d) pids=() run=''
remote="$work/remote \\t 'hosts' \$x!"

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
  tail -n 30 "$work"/{stdout,log} >&2
  exit 1
}

listening() { [[ -n $(ss -Hltn "sport = $1") ]]; }

# Sets $port to a free one, below those that the kernel hands out.
port=$((20000 + RANDOM % 10000))
next_port() { while listening $((++port)); do :; done; }

# start_sshd NAME ADDRESS LOGIN_SHELL
start_sshd() {
  next_port
  run_sshd "$work" "$2:$port" "$work/home" "$3" 2>>"$work/log"
  pids+=($!)
  await "sshd $1" listening $port
  printf 'Host %s\nHostName %s\nPort %s\n' "$1" "$2" $port >>"$work/ssh_config"
}

# launch SCRIPT ARGUMENT...: starts it as a terminal would, in a process group of its own.
launch() {
  set -m
  "scripts/$1" --ssh-config "$work/ssh_config" --kairos "$kairos" --remote-dir "$remote" \
    --set memory=64MiB --set failure_timeout=10s "${@:2}" >"$work/stdout" 2>"$work/log" </dev/null &
  set +m
  run=$!
}

# begin NAME ARGUMENT...
begin() {
  out=$work/$1
  launch cluster.sh --sync none --out "$out" "${@:2}"
}

# begin_check NAME ARGUMENT...
begin_check() {
  out=$work/$1
  mkdir "$out"
  launch hardware-check.sh --report "$out/report.md" "${@:2}"
}

# reports PATTERN...
reports() {
  local pattern
  for pattern; do
    grep -qE -- "$pattern" "$out/report.md" || fail "the report lacks '$pattern': $(<"$out/report.md")"
  done
}

# expect STATUS WORDS: the run ends so, says so, and leaves no file, process or secret behind.
expect() {
  local status=0
  await_exit "${out##*/}" "$run" || status=$?
  run=''
  ((status == $1)) || fail "${out##*/} ended with $status, not $1"
  grep -qF -- "$2" "$work/log" "$work/stdout" || fail "${out##*/} did not say '$2'"
  [[ -z $(ls -A "$remote") ]] || fail "a folder was left on a host"
  [[ $(ls -l /proc/[0-9]*/exe 2>/dev/null) != *"$work"* ]] || fail "a process was left on a host"
  [[ -z $(find "$out" -name '*.secret' 2>/dev/null) ]] || fail "a secret was collected"
  echo "ok: ${out##*/}"
}

# runs_a_benchmark NAME: whether a host's process of that name does.
runs_a_benchmark() {
  local file pid
  for file in "$remote"/*/run/"$1.pid"; do
    { read -r pid _ <"$file" && grep -qzx bench "/proc/$pid/cmdline"; } 2>/dev/null && return
  done
  return 1
}

mkdir "$work/home" "$remote"
echo 'echo "welcome to this host"' | tee "$work/home/.bashrc" >"$work/home/.tcshrc"
make_ssh_keys "$work"
start_sshd one 127.0.0.1 dash
start_sshd two 127.0.0.2 tcsh
start_sshd app 127.0.0.3 fish
start_sshd bash 127.0.0.5 bash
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
await "the experiment" runs_a_benchmark experiment
kill -INT -- "-$run"
expect 130 'tearing down'
[[ -s $out/node1/node1.log ]] || fail "the log of an interrupted run was not collected"

begin a-failed-experiment "$one" -- get "no such key"
expect 1 'the experiment failed on one'

begin a-node-that-cannot-start "$one" --set 'node.cores=[1023]'
expect 2 'cannot run on core 1023'

begin a-host-that-is-down "$one" down
expect 2 'copying Kairos failed on down'

# Each word must reach the program as it was typed, through each shell.
odd=$'it\'s "odd":\t\\t \\\\ $HOME `id` !1 é\n*'
begin odd-arguments "bash=:${one##*:}" --client one --client two --client app --client bash -- \
  init localhost --out "$odd"
expect 0 'tearing down'
for host in node1 client{1,2,3}; do [[ -f $out/$host/$odd ]] || fail "$host got another argument"; done

# The error for a socket that is not there gives back the path that Kairos read from the file.
begin odd-settings "$one" --set "clock.ptp4l_socket=/$odd" --set clock.error=1s --set clock.error=1ms \
  --set clock.source=system --set "node.listen=127.0.0.1:${one##*:}" -- status --json
expect 0 'tearing down'
grep -v '^error = "1ms"$' "$out/node1/cluster.toml" >"$out/node1/unbounded.toml"
sed -i 's/127\.0\.0\.1/192.0.2.1/' "$out/node1/unbounded.toml"
"$kairos" clock --cluster "$out/node1/unbounded.toml" --json |
  jq -e --arg path "/$odd" '.reason | contains("listens on " + $path + ";")' >/dev/null ||
  fail "a setting did not arrive as typed: $(<"$out/node1/cluster.toml")"

while read -r typed written; do
  [[ $(toml_value "$typed") == "$written" ]] || fail "$typed became $(toml_value "$typed"), not $written"
done <<'VALUES'
6 6
007 "007"
0x8001 0x8001
true true
16GiB "16GiB"
a\tb "a\\tb"
"a\tb" "a\tb"
"a\qb" "\"a\\qb\""
"a"b" "\"a\"b\""
"a "\"a"
[2,3] [2,3]
[] []
["db1:2379",'db2:2379',] ["db1:2379",'db2:2379',]
[::]:7400 "[::]:7400"
[db1] "[db1]"
VALUES
echo "ok: values in TOML"

# refuses WORDS BEGIN ARGUMENT...
refuses() {
  "$2" "refusing-$((++refusals))" "${@:3}"
  expect 2 "$1"
  [[ -z $(ls -A "$out" 2>/dev/null) ]] || fail "a refused run left files"
}
refusals=0
refuses 'only UTF-8' begin "$one" --set $'device=\xff'
refuses 'writes itself' begin "$one" --set node.name=x
refuses '--lead takes' begin "$one" --lead sometimes
refuses 'give two hosts, not 1' begin_check "$one"
refuses 'unknown option --out' begin_check "$one" "$two" --out x
refuses '--domain needs a value' begin_check "$one" "$two" --domain
refuses '--lead needs a --sync' begin_check "$one" "$two" --lead force
refuses 'cannot write' begin_check "$one" "$two" --report "$work/no/such/folder"

# compares STATUS WORDS OFFSET BOUND: the second clock is that far ahead, and each reading takes 1 us.
compares() {
  local now=1000000000 offset=$3 claimed=$4 finding status=0
  finding=$(compare_clocks 3 read_made_up_clock) || status=$?
  [[ $status == "$1" && $finding == *"$2"* ]] || fail "an offset of $3 ns gave $status and '$finding'"
}
read_made_up_clock() { now=$((now + 1000)) time=$((now + $1 * offset)) bound=$claimed; }
compares 0 'between 4.0 us and 6.0 us ahead' 5000 2000
compares 1 '0.5 us more than their bounds allow' 5500 2000
compares 1 '0.5 us more than their bounds allow' -5500 2000
compares 1 'no bound in 3 of 3' 0 none
echo "ok: comparing made-up clocks"

# made_up FILE TEXT
made_up() { install -D /dev/stdin "$work/sys/class/$1" <<<"$2"; }
# routes OUTPUT ARGUMENT...
routes() {
  local found
  found=$(KAIROS_TEST_SYSFS=$work/sys scripts/host/perftest-options.sh "${@:2}" 2>&1) || found="$?: $found"
  [[ $found == "$1"* ]] || fail "perftest's route for ${*:2} is '$found'"
}
for folder in ib_a/ports/1 ib_b/ports/{1,2}; do
  made_up "infiniband/$folder/link_layer" InfiniBand
  made_up "infiniband/$folder/state" '4: ACTIVE'
done
made_up infiniband/ib_b/ports/2/pkeys/1 0x0001
made_up infiniband/ib_b/ports/2/pkeys/2 0x8001
made_up net/lo/dev_port 1
mkdir -p "$work/sys/class/net/lo/device/infiniband"
ln -s "$work/sys/class/infiniband/ib_b" "$work/sys/class/net/lo/device/infiniband/"
routes '-d ib_b -i 2' 127.0.0.1
routes '-d ib_a -i 1' 127.0.0.1 ib_a
routes '-d ib_b -i 2 --pkey_index=2' 127.0.0.1 ib_b:2 0x0001
routes '77: there is no RDMA device ib_c' 127.0.0.1 ib_c
for index in 2 3; do made_up infiniband/roce/ports/1/gids/$index 0000:0000:0000:0000:0000:ffff:7f00:0001; done
made_up infiniband/roce/ports/1/gid_attrs/types/2 'IB/RoCE v1'
made_up infiniband/roce/ports/1/gid_attrs/types/3 'RoCE v2'
routes '-d roce -i 1 -x 3' 127.0.0.1
echo "ok: perftest's route on made-up devices"

# The device is named so that perftest is skipped on a host with RDMA too.
begin_check a-check-over-tcp "$one" "$two" --quick --set fabric=tcp --set device=absent
expect 77 '0 failed, 4 skipped'
reports '^\| SKIPPED \| ib_read_lat \| .*no RDMA device absent' '^\| passed \| bench verify' \
  '^\| passed \| comparing the clocks .* not contradicted in 20 of 20' 'a GET takes [0-9].* commit [0-9]' "$(uname -r)"
! grep -E '[A-Za-z0-9+/]{43}=' "$out/report.md" || fail "the report has a secret"

begin_check a-check-that-fails "$one" "$two" --quick --set fabric=tcp --clock /dev/null
expect 1 'The report is'
reports '^\| FAILED \| doctor on two \| .*FAIL phc' '^\| FAILED \| comparing the clocks' \
  '^\| FAILED \| founding a cluster' '^\| SKIPPED \| bench verify \| there is no cluster'

begin_check a-check-with-a-host-down down "$two"
expect 1 'The report is'
reports '^\| FAILED \| copying to down .*refused' '^\| passed \| describing two' '^\| SKIPPED \| bench latency'

begin_check ctrl-c-in-a-check "$one" "$two" --set fabric=tcp
await "a benchmark" runs_a_benchmark step
kill -INT -- "-$run"
expect 130 'stopped before the end'
reports '^\| STOPPED \| bench' '^\| passed \| tearing down'
