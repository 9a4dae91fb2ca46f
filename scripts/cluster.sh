#!/usr/bin/env bash
# Runs one experiment on a cluster of real hosts, over ssh.
set -euo pipefail

usage() {
  cat <<'USAGE'
usage: cluster.sh [OPTION]... HOST... [-- KAIROS_ARGUMENT...]

Copies Kairos to each HOST, starts clock sync and a node there, runs `kairos ARGUMENT...` (by
default `bench ycsb`), collects results and logs, and tears down, also on failure or Ctrl-C.

A HOST is an ssh destination, such as alice@db1. Its node listens on the address that ssh reached,
at port 7400; write db1=10.1.0.1 or db1=10.1.0.1:7401 for another.

  --client HOST      run the experiment there; repeat it for several at once (the first HOST)
  --softroce         add a SoftRoCE device on each host, and use the fabric verbs
  --sync MODE        ptp4l's timestamps: auto, hardware, software, virtual-phc, or none (auto)
  --lead WHEN        when the first HOST is the PTP grandmaster: auto, only while the network has
                     no master; never; or force, which takes the whole domain from any other (auto)
  --clock SOURCE     read this clock, which something else keeps in step; implies --sync none
  --domain NUMBER    the PTP domain (0)
  --set KEY=VALUE    a setting of the cluster file, such as shards=6, memory=16GiB, clock.error=1ms,
                     control.etcd='["db1:2379"]', or node.workers=4 for every node; repeat it
  --copy FILE        put a file in the experiment's folder, such as a workload; repeat it
  --out FOLDER       where results and logs go (results/DATE-TIME)
  --kairos FILE      the program to copy (target/release/kairos)
  --remote-dir DIR   where each host's temporary folder is made (the home folder)
  --ssh-config FILE  ssh's configuration file

ssh must need no password. Nor must sudo, for SoftRoCE and clock sync.
Exit status: the experiment's, 2 if set-up or teardown failed, and 130 if interrupted.
USAGE
}

# shellcheck source=scripts/lib/deployment.sh
source "$(dirname "${BASH_SOURCE[0]}")/lib/deployment.sh"
experiment=() out=results/$(date +%Y%m%d-%H%M%S)

parse_arguments() {
  while (($# > 0)); do
    case $1 in
      --) experiment=("${@:2}") && break ;;
      -h | --help) usage && exit ;;
      --softroce) softroce=1 ;;
      -*)
        case $1 in
          --client) client_hosts+=("${2:-}") ;;
          --copy) copies+=("${2:-}") ;;
          --out) out=${2:-} ;;
          *) take_option "$1" "${2:-}" || fail "unknown option $1; the experiment goes after --, see --help" ;;
        esac
        [[ -n ${2:-} ]] || fail "$1 needs a value"
        shift
        ;;
      *) hosts+=("$1") ;;
    esac
    shift
  done
}

check_arguments() {
  local item
  ((${#hosts[@]} > 0)) || fail "give at least one host; see --help"
  ((${#experiment[@]} > 0)) || experiment=(bench ycsb)
  check_options auto
  for item in "${copies[@]}"; do [[ -f $item ]] || fail "there is no file $item to copy"; done
  [[ -z $(ls -A "$out" 2>/dev/null) ]] || fail "$out is not empty; give another --out"
}

# each WHAT STEP HOST...
each() {
  say "$1"
  start "${@:2}"
  finish_steps || fail "$1 failed on ${failed[*]}"
}

examine_and_start() {
  local name=${names[$1]} node=()
  [[ $name != node* ]] || node=(--name "$name")
  put_cluster_file "$1"
  # A failed check is shown, and the run goes on: it may only mean a weaker promise.
  on "$1" ../scripts/host/run.sh doctor ../kairos doctor "${node[@]}" >"$out/$name/doctor.txt" || (($? == 1))
  grep -A1 ^FAIL "$out/$name/doctor.txt" >&2 || true
  [[ $name != node* ]] || start_node "$1"
}

run_experiment() {
  on "$1" ../scripts/host/run.sh experiment ../kairos "${experiment[@]}" >"$out/${names[$1]}/experiment.out"
}

record_status() {
  on "$1" ../kairos status --json >"$out/status.json"
}

finish() {
  local status=$1
  say "collecting into $out, and tearing down"
  end || status=2
  rm -rf "$work"
  exit "$status"
}

parse_arguments "$@"
check_arguments
number_hosts
begin finish

each "copying Kairos" copy_to "${everyone[@]}"
each "preparing the first host" prepare 0
settle_timestamps
((${#everyone[@]} == 1)) || each "preparing the others" prepare "${everyone[@]:1}"
each "starting the nodes" examine_and_start "${everyone[@]}"
each "founding the cluster" bootstrap 0

say "running kairos ${experiment[*]}"
experimenting=1 result=0
start run_experiment "${clients[@]}"
finish_steps || { result=$? && say "the experiment failed on ${failed[*]}"; }
experimenting=0
for host in "${clients[@]}"; do cat "$out/${names[host]}/experiment.out"; done
start record_status 0
finish_steps || say "the cluster's last status is unknown"
((result == 0)) || exit $result
