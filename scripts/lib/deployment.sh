# shellcheck shell=bash disable=SC2034
# A temporary cluster on real hosts: its options, and the steps that set it up and tear it down. The
# steps on each host are in host/. Source this file, and set $out before `begin` to keep what is collected.

root=$(realpath "$(dirname "${BASH_SOURCE[0]}")/../..")
# shellcheck source=scripts/lib/remote.sh
source "$root/scripts/lib/remote.sh"
# shellcheck source=scripts/lib/toml.sh
source "$root/scripts/lib/toml.sh"

hosts=() client_hosts=() settings=() copies=()
ssh=(ssh -T -o BatchMode=yes -o ConnectTimeout=15 -o ServerAliveInterval=15)
softroce=0 sync='' lead=auto clock='' domain=0 remote_dir=. out=''
kairos=${CARGO_TARGET_DIR:-$root/target}/release/kairos

say() { echo "${0##*/}: $*" >&2; }

fail() {
  say "$@"
  exit 2
}

# take_option OPTION VALUE: fails if it is none of these.
take_option() {
  case $1 in
    --sync) sync=$2 ;;
    --lead) lead=$2 ;;
    --clock) clock=$2 ;;
    --domain) domain=$2 ;;
    --set) settings+=("$2") ;;
    --kairos) kairos=$2 ;;
    --remote-dir) remote_dir=$2 ;;
    --ssh-config) ssh+=(-F "$2") ;;
    *) return 1 ;;
  esac
}

# check_options DEFAULT_SYNC
check_options() {
  local item
  [[ -z $clock || ${sync:=none} == none ]] || fail "--sync chooses the clock; drop it, or --clock"
  [[ ${sync:=$1} =~ ^(auto|hardware|software|virtual-phc|none)$ ]] ||
    fail "--sync takes auto, hardware, software, virtual-phc or none"
  [[ $lead =~ ^(auto|never|force)$ ]] || fail "--lead takes auto, never or force"
  [[ $lead == auto || $sync != none ]] || fail "--lead needs a --sync other than none"
  if [[ ! $domain =~ ^(0|[1-9][0-9]{0,2})$ ]] || ((domain > 255)); then fail "--domain takes 0 to 255"; fi
  is_utf8 "$clock ${settings[*]}" || fail "--set and --clock take only UTF-8"
  for item in "${settings[@]}"; do
    [[ $item =~ ^((clock|control|node)\.)?[a-z0-9_]+=. ]] ||
      fail "--set takes KEY=VALUE, where KEY may start with clock., control. or node., not '$item'"
    [[ ! $item =~ ^(clock|control|access|node|node\.name|node\.address)= ]] ||
      fail "--set cannot give ${item%%=*}, which this script writes itself"
  done
  [[ -f $kairos && -x $kairos ]] ||
    fail "there is no program $kairos; run 'cargo build --release', or give --kairos"
  ((!softroce)) || settings=(fabric=verbs "${settings[@]}")
  [[ $domain == 0 ]] || settings=("clock.ptp4l_domain=$domain" "${settings[@]}")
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

leave() {
  local status=$?
  trap '' INT TERM HUP PIPE
  set +e
  "$at_exit" $status
}

# begin FUNCTION: it runs at exit with the status, where no signal interrupts it, and must call `end`.
begin() {
  work=$(mktemp -d) steps=() experimenting=0 at_exit=$1
  trap leave EXIT
  trap 'exit 130' INT TERM HUP
  : "${out:=$work/out}"
  mkdir -p "$out"
  pack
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
  tar --no-unquote -C "$work/kit" -ch "${files[@]}" | remote "$1" 'tar --no-unquote -C "$1" -xm --no-same-owner
    "$1/kairos" --version >/dev/null ||
      { echo "kairos cannot run on this $(uname -m) host; build it there, and give --kairos" >&2; exit 1; }' \
    "$folder"
}

prepare() {
  local options=()
  ((!softroce)) || options+=(--softroce)
  [[ $sync == none ]] || options+=(--sync "$sync" --domain "$domain")
  case $1:$lead in
    0:auto) options+=(--grandmaster) ;;
    0:force) options+=(--force-grandmaster) ;;
  esac
  on "$1" ../scripts/host/prepare.sh "$(<"$work/$1.address")" "${options[@]}" >"$work/$1.clock"
}

# Hardware timestamps mean TAI and software ones UTC, so the first host decides for all.
settle_timestamps() {
  [[ $sync == auto ]] || return 0
  if [[ $(<"$work/0.clock") == system ]]; then sync=software; else sync=hardware; fi
}

# print_settings PREFIX [DEFAULT]...: of two settings of one key, the later counts.
print_settings() {
  local setting key keys=()
  local -A values
  for setting in "${@:2}" "${settings[@]}"; do
    [[ $setting =~ ^"$1"([a-z0-9_]+)=(.*) ]] || continue
    key=${BASH_REMATCH[1]}
    [[ -n ${values[$key]:-} ]] || keys+=("$key")
    values[$key]=${BASH_REMATCH[2]}
  done
  for key in "${keys[@]}"; do printf '%s = %s\n' "$key" "$(toml_value "${values[$key]}")"; done
}

# cluster_file HOST: the files differ only in the clock, since interfaces have different names.
cluster_file() {
  local node address
  print_settings ''
  printf '\n[clock]\n'
  print_settings clock. "clock.source=$(toml_string "${clock:-$(<"$work/$1.clock")}")"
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

put_cluster_file() {
  mkdir -p "$out/${names[$1]}"
  # shellcheck disable=SC2016 # the host expands it
  cluster_file "$1" | tee "$out/${names[$1]}/cluster.toml" |
    remote "$1" 'cat >"$1/cluster.toml"' "$(<"$work/$1.folder")"
}

start_node() {
  on "$1" ../scripts/host/run.sh --detach "${names[$1]}" ../kairos node --name "${names[$1]}"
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

# The folder is removed only once everything in it is safe here.
tear_down() {
  [[ -s $work/$1.folder ]] || return 0
  local folder into=$out/${names[$1]}
  folder=$(<"$work/$1.folder")
  mkdir -p "$into"
  # shellcheck disable=SC2016 # the host expands it
  if ! { remote "$1" '[[ ! -d $1/run ]] || { cd "$1/run"; ../scripts/host/teardown.sh; }' "$folder" &&
    remote "$1" 'mkdir -p "$1/run"; tar --no-unquote -C "$1/run" -c .' "$folder" |
    tar --no-unquote -C "$into" -x --no-same-owner && remote "$1" 'rm -rf "$1"' "$folder"; } </dev/null; then
    echo "on ${hosts[$1]}, run ../scripts/host/teardown.sh in $folder/run, and then remove $folder" >&2
    return 1
  fi
}

# Tears down on every host. Fails if any is left unclean.
end() {
  : >"$work/ending"
  # An experiment ends when teardown stops it. Any other step is left to end by itself.
  ((experimenting)) || finish_steps
  start tear_down "${everyone[@]}"
  if finish_steps; then
    wait
  else
    say "teardown failed on ${failed[*]}"
    return 1
  fi
}
