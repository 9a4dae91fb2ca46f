# shellcheck shell=bash disable=SC2154
# Runs commands and steps on hosts, over ssh. Sourced by deployment.sh, whose $hosts, $names, $ssh,
# $work and $out it uses. A HOST is an index of $hosts.

# remote HOST SCRIPT [ARGUMENT]...: runs it in bash. ssh hands its command to the login shell, and no
# way of quoting suits dash, tcsh and fish alike, so that shell sees only a fixed line and base64.
# What a login script prints comes before the mark, and is dropped.
remote() {
  local line script mark=kairos-output-follows arguments=("${@:3}")
  script=$(base64 -w 0 <<<"set -eu -- ${arguments[*]@Q}; echo $mark; $2")
  # shellcheck disable=SC2016 # the host expands it
  "${ssh[@]}" -- "${hosts[$1]}" 'bash -c '\''eval "$(echo "$1" | base64 -d)"'\'" bash $script" | {
    while read -r line && [[ $line != *"$mark" ]]; do :; done
    cat
  }
}

# talk_to HOST COMMAND...: runs it in the host's run/ folder, all of which is collected.
talk_to() {
  # shellcheck disable=SC2016 # the host expands it
  remote "$1" 'cd "$1/run"; export KAIROS_CLUSTER=$1/cluster.toml; shift; exec "$@"' \
    "$(<"$work/$1.folder")" "${@:2}"
}

# on HOST COMMAND...: the same, with no input.
on() { talk_to "$@" </dev/null; }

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
