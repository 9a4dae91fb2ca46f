#!/usr/bin/env bash
# Installs what is missing and runs every check, the SoftRoCE lab included.
set -uo pipefail
# shellcheck source=scripts/lib/signals.sh
source "$(dirname "${BASH_SOURCE[0]}")/lib/signals.sh"
restore_signals "$0" "$@"

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit
# shellcheck source=scripts/lib/packages.sh
source scripts/lib/packages.sh
# shellcheck source=scripts/lib/toolchain.sh
source scripts/lib/toolchain.sh

usage() {
  cat >&2 <<'USAGE'
usage: test.sh [STAGE...]

  lint    rustfmt, shellcheck, cargo-deny, the released API, and clippy and rustdoc with warnings denied
  unit    every Rust test, with the simulator's quick slice and real processes
  hosts   this script, partitions between network namespaces, the ssh scripts, and installing
  lab     verbs and PTP in emulated guests

All run by default. A check that this host cannot run is reported as skipped, and fails if $CI is set.
A check is stopped, and fails, after $KAIROS_CHECK_SECONDS (900).
USAGE
  exit 2
}

all=(lint unit hosts lab)
stages=("${@:-${all[@]}}")
for stage in "${stages[@]}"; do
  [[ " ${all[*]} " == *" $stage "* ]] || usage
done
limit=${KAIROS_CHECK_SECONDS:-900}
[[ $limit =~ ^[1-9][0-9]{0,6}$ ]] || usage

wants() {
  [[ " ${stages[*]} " == *" $1 "* ]]
}

summary=() failed=0 running=''

# `timeout` gives a check a process group of its own, so that all of it can be stopped. At a
# terminal it must stay in the foreground group instead, where sudo can ask for a password.
bounded=(timeout --kill-after 30)
if { : </dev/tty; } 2>/dev/null; then bounded+=(--foreground); fi

# check NAME COMMAND...: status 77 means that the command cannot run here.
check() {
  local name=$1 start=$SECONDS verdict=FAILED
  echo "=== $name"
  # In the background, because bash runs no trap while it waits for a foreground command.
  "${bounded[@]}" "$limit" env --default-signal=INT,QUIT "${@:2}" <&0 &
  running=$!
  wait "$running"
  case $? in
    0) verdict=passed ;;
    77) verdict=SKIPPED ;;
    124 | 137) ((SECONDS - start < limit)) || verdict=TIMEOUT ;;
  esac
  if [[ $verdict == TIMEOUT ]]; then
    echo "'$name' did not end within $limit s; on a slow host, raise KAIROS_CHECK_SECONDS" >&2
    kill -KILL -- "-$running" 2>/dev/null
  fi
  running=''
  [[ $verdict == passed || ($verdict == SKIPPED && -z ${CI:-}) ]] || failed=1
  summary+=("$(printf '%-8s %4d s  %s' $verdict $((SECONDS - start)) "$name")")
  [[ $verdict == passed ]]
}

# `timeout` passes the signal on, and follows it with SIGKILL if it must.
trap '[[ -z $running ]] || { kill "$running" 2>/dev/null; wait "$running"; }' EXIT
trap 'exit 129' HUP
trap 'exit 130' INT
trap 'exit 143' TERM

unset KAIROS_CLUSTER KAIROS_BUILD CARGO_TARGET_DIR
# One build of everything has no use for the compiler's incremental state.
[[ -z ${CI:-} ]] || export CARGO_INCREMENTAL=0
find_cargo

if check "install the tools" scripts/test-tools.sh; then
  if wants lint; then
    shopt -s globstar
    check rustfmt cargo fmt --all --check
    check shellcheck shellcheck --external-sources .ci/run deploy/debian/* scripts/**/*.sh
    check "install cargo-deny" scripts/cargo-tool.sh deny --version &&
      check cargo-deny scripts/cargo-tool.sh deny --locked check --deny warnings bans licenses sources
    # This compiles scripts/released-api. Selecting the workspace shares the work with rustdoc.
    check "the released API" cargo check --locked --workspace --lib
    check clippy cargo clippy --locked --workspace --all-targets --features kairos-fuzz/targets -- -D warnings
    check rustdoc env RUSTDOCFLAGS='-D warnings' cargo doc --locked --workspace --no-deps --document-private-items
  fi
  if [[ ${stages[*]} != lint ]] && check build cargo test --locked --workspace --no-run; then
    if wants unit; then
      check "Rust tests" cargo test --locked --workspace --no-fail-fast
    fi
    if wants hosts; then
      check "stopping test.sh" scripts/stop-test.sh
      check partitions scripts/partition-test.sh
      # Its Ctrl-C case must pass even as a script's background job, which ignores SIGINT.
      check "cluster over ssh" env --ignore-signal=INT,QUIT scripts/ssh-test.sh
      check installing scripts/install-test.sh --quick
      check "the files that remedies name" scripts/remedy-test.sh
    fi
    if wants lab && check "the SoftRoCE lab" scripts/lab.sh --check; then
      for test in scripts/lab-tests/*.sh; do
        check "lab: $(basename "$test" .sh)" "$test"
      done
    fi
  fi
fi

printf '\n'
printf '%s\n' "${summary[@]}"
exit $failed
