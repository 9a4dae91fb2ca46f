#!/usr/bin/env bash
# Checks Kairos on a pair of real hosts, over ssh, and writes a report for a bug.
set -euo pipefail

usage() {
  cat <<'USAGE'
usage: hardware-check.sh [OPTION]... HOST HOST

Copies Kairos to both hosts, and runs `kairos doctor`, perftest, a comparison of their clocks, and
`kairos bench latency` and `bench verify` on a cluster of the two. It goes on after a step fails,
tears down, also on Ctrl-C, and writes one report. It leaves the hosts' clocks alone unless --sync
is given. The report has the hosts' names and addresses, and no secret.

A HOST is an ssh destination, such as alice@db1. If its RDMA NIC has another address than ssh
reaches, write db1=10.1.0.1, or with a port other than 7400, db1=10.1.0.1:7401.

  --report FILE      where the report goes (hardware-check-DATE-TIME.md)
  --quick            take few samples: enough for the verdicts, not for the figures
  --clock SOURCE     the clock to read (the one that a running ptp4l steers, or else system)
  --domain NUMBER    the PTP domain (0)
  --sync MODE        run ptp4l meanwhile, which sets the clocks: auto, hardware, software or
                     virtual-phc (none)
  --lead WHEN        with --sync, when the first HOST is the grandmaster: auto, only while the
                     network has no master; never; or force (auto)
  --softroce         add a SoftRoCE device on each host meanwhile
  --set KEY=VALUE    a setting of the cluster file, such as traffic_class=104 or fabric=tcp; repeat it
  --kairos FILE      the program to copy (target/release/kairos)
  --remote-dir DIR   where each host's temporary folder is made (the home folder)
  --ssh-config FILE  ssh's configuration file

It installs perftest and ibverbs-providers where an RDMA device lacks them, and what --sync and
--softroce need. ssh must need no password, and nor must sudo for those.
Exit status: 0 if every step passed, 1 if any failed, 77 if none failed but some were skipped, 2 for
bad usage, and 130 if interrupted.
USAGE
}

# shellcheck source=scripts/lib/deployment.sh
source "$(dirname "${BASH_SOURCE[0]}")/lib/deployment.sh"
# shellcheck source=scripts/lib/report.sh
source "$root/scripts/lib/report.sh"
# shellcheck source=scripts/lib/compare-clocks.sh
source "$root/scripts/lib/compare-clocks.sh"

report=hardware-check-$(date +%Y%m%d-%H%M%S).md command_line="${0##*/} ${*@Q}" blocked=''
iterations=5000 rounds=200 latency=(--keys 10k) verify=(--duration 10s)
# With one shard, whose primary is on the first host, all that the second host does crosses the network.
settings=(fabric=verbs shards=1 validators=1)

parse_arguments() {
  while (($# > 0)); do
    case $1 in
      -h | --help) usage && exit ;;
      --softroce) softroce=1 ;;
      --quick)
        iterations=50 rounds=20 latency=(--keys 100 --duration 100ms)
        verify=(--duration 1s --clients 1 --rate 100 --client-kills 0)
        ;;
      -*)
        case $1 in
          --report) report=${2:-} ;;
          *) take_option "$1" "${2:-}" || fail "unknown option $1; see --help" ;;
        esac
        [[ -n ${2:-} ]] || fail "$1 needs a value"
        shift
        ;;
      *) hosts+=("$1") ;;
    esac
    shift
  done
  ((${#hosts[@]} == 2)) || fail "give two hosts, not ${#hosts[@]}; see --help"
  check_options none
  number_hosts
  [[ ! -e $report ]] || fail "$report exists; give another --report"
  { : >"$report"; } 2>/dev/null || fail "cannot write $report; give another --report"
}

# setting KEY: prints what --set gave it, for the nodes or else for the cluster.
setting() {
  local prefix item value=''
  for prefix in '' node.; do
    for item in "${settings[@]}"; do [[ $item != "$prefix$1="* ]] || value=${item#*=}; done
  done
  printf '%s\n' "${value//\"/}"
}

describe() {
  show "$1" ../kairos --version
  show "$1" ../scripts/host/describe.sh "$(<"$work/$1.address")"
}

# A ptp4l with hardware timestamps steers a PHC, and says which.
set_up() {
  local found
  prepare "$1"
  if [[ $sync == none && -z $clock ]]; then
    put_cluster_file "$1"
    found=$(on "$1" ../kairos clock --json) || found=''
    if [[ $found =~ \"phc\":\"([^\"]+)\" ]]; then echo "${BASH_REMATCH[1]}" >"$work/$1.clock"; fi
  fi
  put_cluster_file "$1"
  conclude "the address is $(<"$work/$1.address"), and the clock ${clock:-$(<"$work/$1.clock")}"
}

doctor() {
  local status=0
  show "$1" ../kairos doctor --name "${names[$1]}" | tee "$work/doctor" || status=$?
  if grep -qE '^(FAIL|warn)' "$work/doctor"; then
    conclude "$(grep -E '^(FAIL|warn)' "$work/doctor" | cut -c 1-17 | tr -s ' ' | sed 's/ $//' | paste -sd , | sed 's/,/, /g')"
  fi
  return $status
}

# perftest_command HOST: sets $command to $test, on the route and in the class that a node would use.
perftest_command() {
  local route value key status=0
  route=$(on "$1" ../scripts/host/perftest-options.sh "$(<"$work/$1.address")" \
    "$(setting device)" "$(setting pkey)" 2>"$work/why") || status=$?
  sed "s/^/on ${names[$1]}, /" "$work/why"
  ((status == 0)) || return $status
  read -ra command <<<"$test -F -n $iterations -p ${ports[0]} $route"
  for key in gid_index:--gid-index traffic_class:--tclass service_level:--sl; do
    value=$(setting "${key%:*}")
    [[ -z $value ]] || command+=("${key#*:}=$value")
  done
}

# The server takes the first node's port, which is known to be open, and free until the node starts.
perftest() {
  local command server status=0
  perftest_command 0
  server=("${command[@]}")
  perftest_command 1
  echo "${hosts[0]}\$ ${server[*]}"
  on 0 ../scripts/host/run.sh --detach perftest "${server[@]}"
  on 0 ../scripts/host/run.sh --await-port perftest "${ports[0]}" &&
    show 1 "${command[@]}" "$(<"$work/0.address")" | tee "$work/perftest" || status=1
  on 0 ../scripts/host/run.sh --stop perftest >"$work/server"
  if ((status != 0)); then
    cat "$work/server"
    conclude "it did not finish"
    return 1
  fi
  # The row under the heading has the typical latency in its fifth column, or the mean rate in its fourth.
  awk '/#bytes/ { latency = /t_typical/; getline; found = $1 + 0 > 0
      print "=>", $1, "bytes:", latency ? $5 " us" : $4 " Gbit/s" }
    END { exit !found }' "$work/perftest"
}

# shellcheck disable=SC2034 # compare_clocks reads them
read_clock() { echo >&"${questions[$1]}" && read -r -t 60 time bound <&"${answers[$1]}"; }

clocks() {
  local host descriptor finding status=0 questions=() answers=()
  for host in 0 1; do
    show $host ../kairos clock
    mkfifo "$work/$host."{questions,answers}
    talk_to $host ../scripts/host/run.sh readings ../kairos clock-readings \
      <"$work/$host.questions" >"$work/$host.answers" &
  done
  # Only now, or the second reader would hold the first one's input open.
  for host in 0 1; do
    exec {descriptor}>"$work/$host.questions" && questions+=("$descriptor")
    exec {descriptor}<"$work/$host.answers" && answers+=("$descriptor")
  done
  finding=$(trap '' PIPE && compare_clocks $rounds read_clock) || status=1
  for descriptor in "${questions[@]}"; do exec {descriptor}>&-; done
  wait
  conclude "$finding"
  return $status
}

found_cluster() {
  start_node 0
  start_node 1
  bootstrap 0
}

# Bounds can hold and still be relative to two grandmasters, which only the cluster can tell.
promise() {
  local deadline=$((SECONDS + 10)) status=0
  until [[ $(on "$1" ../kairos status --json) == *'"promise":"strictly serializable"'* ]]; do
    ((SECONDS < deadline)) || { status=1 && break; }
    sleep 1
  done
  show "$1" ../kairos status
  ((status == 0)) || conclude "the cluster does not promise strict serializability"
  return $status
}

bench_latency() {
  show "$1" ../kairos bench latency "${latency[@]}" | tee "$work/latency"
  conclude "$(awk '/^GET, remembered/ { get = $3 } /^commit / { commit = $2 }
    END { print "at the median, a GET takes " get " and a commit " commit }' "$work/latency")"
}

bench_verify() { show "$1" ../kairos bench verify "${verify[@]}"; }

print_report() {
  local file
  printf '# Kairos hardware check\n\n%s\n\n' "$1"
  printf '    %s\n' "$command_line" "started $started" \
    "scripts at $(git -C "$root" describe --always --dirty 2>/dev/null || echo 'no known commit')"
  echo
  print_steps
  for file in "$out"/node?/{cluster.toml,node?.log,ptp4l.log,phc2sys.log,watcher.log}; do
    [[ ! -s $file ]] || tail -n 100 "$file" | section "The end of ${file#"$out/"}"
  done
}

finish() {
  local status=$1 summary
  record "tearing down" passed
  end 2>"$transcript" || verdicts[-1]=FAILED
  announce
  summary="$(count passed) passed, $(count FAILED) failed, $(count SKIPPED) skipped."
  if ((status != 0)); then
    summary="It was stopped before the end: $summary"
  elif (($(count FAILED) > 0)); then
    status=1
  elif (($(count SKIPPED) > 0)); then
    status=77
  fi
  print_report "$summary" >"$report" || status=2
  rm -rf "$work"
  echo "$summary The report is $report"
  exit "$status"
}

parse_arguments "$@"
started=$(date -u '+%F %T UTC')
begin finish

unreachable=''
for host in 0 1; do
  blocked=''
  check "copying to ${hosts[host]}" copy_to $host
  passed || unreachable="Kairos could not be copied to ${hosts[host]}" blocked=$unreachable
  check "describing ${hosts[host]}" describe $host
done
blocked=$unreachable
for host in 0 1; do
  check "preparing ${hosts[host]}" set_up $host
  # What is left can still be checked, on the system clock. The other host has nobody to follow.
  if [[ -z $blocked ]] && ! passed; then
    sync=none
    echo system >"$work/$host.clock"
    check "falling back on ${hosts[host]}" put_cluster_file $host
  fi
  [[ -n $blocked ]] || settle_timestamps
done

experimenting=1
for host in 0 1; do check "doctor on ${hosts[host]}" doctor $host; done
for test in ib_read_lat ib_write_lat ib_send_lat 'ib_read_bw --report_gbits'; do
  check "${test%% *}" perftest 1
done
check "comparing the clocks" clocks 0
experimenting=0
check "founding a cluster" found_cluster 0
passed || : "${blocked:=there is no cluster}"
experimenting=1
check "the strict promise" promise 1
check "bench latency" bench_latency 1
check "bench verify" bench_verify 1
