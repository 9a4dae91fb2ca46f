#!/usr/bin/env bash
# Runs one experiment on a cluster of real hosts, over ssh. The steps on each host are in host/.
set -euo pipefail

usage() {
  cat <<'USAGE'
usage: cluster.sh [OPTION]... HOST... [-- KAIROS_ARGUMENT...]

Copies Kairos to each HOST, starts clock sync and a node there, runs `kairos ARGUMENT...` (by
default `bench ycsb`), collects results and logs, and tears down, also on failure or Ctrl-C.

A HOST is an ssh destination, such as alice@db1. Its node listens on the address that ssh reached,
at port 7400; write db1=10.1.0.1 or db1=10.1.0.1:7401 for another. The first is the grandmaster.

  --client HOST      run the experiment there; repeat it for several at once (the first HOST)
  --softroce         add a SoftRoCE device on each host, and use the fabric verbs
  --sync MODE        ptp4l's timestamps: auto, hardware, software, virtual-phc, or none (auto)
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

say() { echo "cluster.sh: $*" >&2; }

fail() {
  say "$@"
  exit 2
}

root=$(realpath "$(dirname "${BASH_SOURCE[0]}")/..")
hosts=() client_hosts=() settings=() copies=() experiment=()
ssh=(ssh -T -o BatchMode=yes -o ConnectTimeout=15 -o ServerAliveInterval=15)
softroce=0 sync='' clock='' domain=0 remote_dir=.
out=results/$(date +%Y%m%d-%H%M%S) kairos=${CARGO_TARGET_DIR:-$root/target}/release/kairos

parse_arguments() {
  while (($# > 0)); do
    case $1 in
      --) experiment=("${@:2}") && break ;;
      -h | --help) usage && exit ;;
      --softroce) softroce=1 ;;
      -*)
        case $1 in
          --client) client_hosts+=("${2:-}") ;;
          --sync) sync=${2:-} ;;
          --clock) clock=${2:-} ;;
          --domain) domain=${2:-} ;;
          --set) settings+=("${2:-}") ;;
          --copy) copies+=("${2:-}") ;;
          --out) out=${2:-} ;;
          --kairos) kairos=${2:-} ;;
          --remote-dir) remote_dir=${2:-} ;;
          --ssh-config) ssh+=(-F "${2:-}") ;;
          *) fail "unknown option $1; the experiment goes after --, see --help" ;;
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
  [[ -z $clock || ${sync:=none} == none ]] || fail "--sync chooses the clock; drop it, or --clock"
  [[ ${sync:=auto} =~ ^(auto|hardware|software|virtual-phc|none)$ ]] ||
    fail "--sync takes auto, hardware, software, virtual-phc or none"
  for item in "${settings[@]}"; do
    [[ $item =~ ^((clock|control|node)\.)?[a-z0-9_]+=. ]] ||
      fail "--set takes KEY=VALUE, where KEY may start with clock., control. or node., not '$item'"
  done
  for item in "${copies[@]}"; do [[ -f $item ]] || fail "there is no file $item to copy"; done
  [[ -f $kairos && -x $kairos ]] ||
    fail "there is no program $kairos; run 'cargo build --release', or give --kairos"
  [[ -z $(ls -A "$out" 2>/dev/null) ]] || fail "$out is not empty; give another --out"
  if ((softroce)) && [[ " ${settings[*]}" != *' fabric='* ]]; then settings+=(fabric=verbs); fi
  [[ $domain == 0 ]] || settings+=("clock.ptp4l_domain=$domain")
}

# Hosts are numbered from 0. Those with a node come first, and then those with only a client.
number_hosts() {
  local spec host
  nodes=("${!hosts[@]}") clients=() names=() addresses=() ports=()
  for spec in "${client_hosts[@]:-${hosts[0]}}"; do
    for ((host = 0; host < ${#hosts[@]}; host++)); do
      [[ ${hosts[host]%%=*} != "${spec%%=*}" ]] || break
    done
    hosts[host]=${hosts[host]:-$spec} clients[host]=$host
  done
  everyone=("${!hosts[@]}")
  for host in "${everyone[@]}"; do
    names[host]=node$((host + 1)) ports[host]=7400 spec=''
    ((host < ${#nodes[@]})) || names[host]=client$((host + 1 - ${#nodes[@]}))
    [[ ${hosts[host]} != *=* ]] || spec=${hosts[host]#*=}
    if [[ $spec =~ ^([0-9.]*|\[.*\]):([0-9]+)$ ]]; then
      spec=${BASH_REMATCH[1]} ports[host]=${BASH_REMATCH[2]}
    fi
    addresses[host]=${spec//[][]/} hosts[host]=${hosts[host]%%=*}
    [[ -n ${hosts[host]} && ${addresses[host]} =~ ^([0-9.]*|[0-9a-fA-F.]*:.*:.*)$ ]] ||
      fail "a host is an ssh destination, and after = an IP address, not '${hosts[host]}=$spec'"
  done
}

# remote HOST SCRIPT [ARGUMENT]...: runs it in bash, whatever the login shell is. What a login
# script prints comes before the mark, and is dropped.
remote() {
  local line mark=kairos-output-follows
  local words=(bash -euc "echo $mark; $2" bash "${@:3}")
  "${ssh[@]}" -- "${hosts[$1]}" "${words[*]@Q}" | {
    while read -r line && [[ $line != *"$mark" ]]; do :; done
    cat
  }
}

# on HOST COMMAND...: runs it in the host's run/ folder, all of which is collected.
on() {
  # shellcheck disable=SC2016 # the host expands it
  remote "$1" 'cd "$1/run"; export KAIROS_CLUSTER=$1/cluster.toml; shift; exec "$@"' \
    "$(<"$work/$1.folder")" "${@:2}" </dev/null
}

# start STEP HOST...: starts a function for each host at once. No signal interrupts a step, so
# that teardown never meets one that is half done.
start() {
  local host
  steps=()
  for host in "${@:2}"; do
    (
      trap '' INT TERM HUP
      set -e
      "$1" "$host" 2>&1 >&3 | sed -u "s/^/[${names[host]}] /" | tee -a -p "$out/cluster.log" >&2
    ) 3>&1 &
    steps[host]=$!
  done
}

# Waits for the steps, and returns the status of the last one that failed.
finish_steps() {
  local host status=0
  failed=()
  for host in "${!steps[@]}"; do
    wait "${steps[host]}" || { status=$? && failed+=("${hosts[host]}"); }
    unset 'steps[host]'
  done
  return $status
}

# each WHAT STEP HOST...
each() {
  say "$1"
  start "${@:2}"
  finish_steps || fail "$1 failed on ${failed[*]}"
}

copy_to() {
  local reply folder address
  # shellcheck disable=SC2016 # the host expands it
  reply=$(remote "$1" 'cd "$1"; folder=$(mktemp -d "$PWD/kairos-run.XXXXXX")
    read -r _ _ address _ <<<"$SSH_CONNECTION"; echo "$address $folder"' "$remote_dir" </dev/null)
  read -r address folder <<<"$reply"
  echo "$folder" >"$work/$1.folder"
  echo "${addresses[$1]:-$address}" >"$work/$1.address"
  local files=(kairos scripts deploy run client.secret)
  [[ ${names[$1]} != node* ]] || files+=(peer.secret)
  # shellcheck disable=SC2016 # the host expands it
  tar -C "$work/kit" -ch "${files[@]}" | remote "$1" 'tar -C "$1" -xm --no-same-owner
    "$1/kairos" --version >/dev/null ||
      { echo "kairos cannot run on this $(uname -m) host; build it there, and give --kairos" >&2; exit 1; }' \
    "$folder"
}

prepare() {
  local options=()
  ((!softroce)) || options+=(--softroce)
  [[ $sync == none ]] || options+=(--sync "$sync" --domain "$domain")
  (($1 != 0)) || options+=(--grandmaster)
  on "$1" ../scripts/host/prepare.sh "$(<"$work/$1.address")" "${options[@]}" >"$work/$1.clock"
}

# print_settings PREFIX: numbers, lists and quoted strings are TOML already.
print_settings() {
  local setting key value
  for setting in "${settings[@]}"; do
    [[ $setting =~ ^"$1"([a-z0-9_]+)=(.*) ]] || continue
    key=${BASH_REMATCH[1]} value=${BASH_REMATCH[2]}
    [[ $value =~ ^([0-9]+$|\[|\") ]] || value=\"$value\"
    echo "$key = $value"
  done
}

# cluster_file HOST: the files differ only in the clock, since interfaces have different names.
cluster_file() {
  local node address
  print_settings ''
  printf '\n[clock]\nsource = "%s"\n' "${clock:-$(<"$work/$1.clock")}"
  print_settings clock.
  printf '\n[control]\n'
  print_settings control.
  printf '\n[access]\nclient_secret_file = "client.secret"\npeer_secret_file = "peer.secret"\n'
  for node in "${nodes[@]}"; do
    address=$(<"$work/$node.address")
    [[ $address != *:* ]] || address=[$address]
    printf '\n[[node]]\nname = "%s"\naddress = "%s"\n' "${names[node]}" "$address:${ports[node]}"
    print_settings node.
  done
}

start_node() {
  local name=${names[$1]} node=()
  [[ $name != node* ]] || node=(--name "$name")
  mkdir "$out/$name"
  # shellcheck disable=SC2016 # the host expands it
  cluster_file "$1" | tee "$out/$name/cluster.toml" |
    remote "$1" 'cat >"$1/cluster.toml"' "$(<"$work/$1.folder")"
  # A failed check is shown, and the run goes on: it may only mean a weaker promise.
  on "$1" ../scripts/host/run.sh doctor ../kairos doctor "${node[@]}" >"$out/$name/doctor.txt" || (($? == 1))
  grep -A1 ^FAIL "$out/$name/doctor.txt" >&2 || true
  [[ $name != node* ]] || on "$1" ../scripts/host/run.sh --detach "$name" ../kairos node "${node[@]}"
}

bootstrap() {
  local node deadline=$((SECONDS + 60))
  until on "$1" ../kairos bootstrap --timeout 2s >"$work/status" 2>&1 &&
    on "$1" ../kairos status --json >"$work/status" 2>&1 && ! grep -q '"primary":null' "$work/status"; do
    for node in "${nodes[@]}"; do on "$node" ../scripts/host/run.sh --check "${names[node]}"; done
    if ((SECONDS >= deadline)) || [[ -e $work/ending ]]; then
      cat "$work/status" >&2
      return 1
    fi
  done
  on "$1" ../kairos status >&2
}

run_experiment() {
  on "$1" ../scripts/host/run.sh experiment ../kairos "${experiment[@]}" >"$out/${names[$1]}/experiment.out"
}

record_status() {
  on "$1" ../kairos status --json >"$out/status.json"
}

# The folder is removed only once everything in it is safe here.
tear_down() {
  [[ -s $work/$1.folder ]] || return 0
  local folder into=$out/${names[$1]}
  folder=$(<"$work/$1.folder")
  mkdir -p "$into"
  # shellcheck disable=SC2016 # the host expands it
  if ! { remote "$1" '[[ ! -d $1/run ]] || { cd "$1/run"; ../scripts/host/teardown.sh; }' "$folder" &&
    remote "$1" 'mkdir -p "$1/run"; tar -C "$1/run" -c .' "$folder" |
    tar -C "$into" -x --no-same-owner && remote "$1" 'rm -rf "$1"' "$folder"; } </dev/null; then
    echo "on ${hosts[$1]}, run ../scripts/host/teardown.sh in $folder/run, and then remove $folder" >&2
    return 1
  fi
}

finish() {
  local status=$?
  trap '' INT TERM HUP PIPE
  set +e
  : >"$work/ending"
  # An experiment ends when teardown stops it. Any other step is left to end by itself.
  ((experimenting)) || finish_steps
  say "collecting into $out, and tearing down"
  start tear_down "${everyone[@]}"
  if finish_steps; then
    wait
  else
    say "teardown failed on ${failed[*]}"
    status=2
  fi
  rm -rf "$work"
  exit "$status"
}

pack() {
  local secret
  mkdir -p "$work/kit/"{scripts/lib,deploy,run}
  ln -s "$(realpath "$kairos")" "$work/kit/kairos"
  ln -s "$root/scripts/"{host,softroce.sh} "$work/kit/scripts/"
  ln -s "$root/scripts/lib/packages.sh" "$work/kit/scripts/lib/"
  ln -s "$root/deploy/ptp" "$work/kit/deploy/"
  ((${#copies[@]} == 0)) || cp -- "${copies[@]}" "$work/kit/run/"
  for secret in client peer; do
    (umask 077 && head -c 32 /dev/urandom | base64 >"$work/kit/$secret.secret")
  done
}

parse_arguments "$@"
check_arguments
number_hosts
mkdir -p "$out"
work=$(mktemp -d) steps=() experimenting=0
trap finish EXIT
trap 'exit 130' INT TERM HUP
pack

each "copying Kairos" copy_to "${everyone[@]}"
each "preparing the first host" prepare 0
# Hardware timestamps mean TAI and software ones UTC, so the grandmaster decides for all.
if [[ $sync == auto ]]; then
  if [[ $(<"$work/0.clock") == system ]]; then sync=software; else sync=hardware; fi
fi
((${#everyone[@]} == 1)) || each "preparing the others" prepare "${everyone[@]:1}"
each "starting the nodes" start_node "${everyone[@]}"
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
