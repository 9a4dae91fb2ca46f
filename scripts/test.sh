#!/usr/bin/env bash
# Installs what is missing and runs every check, the SoftRoCE lab included.
# shellcheck disable=SC2317 # functions are called through `check`
set -uo pipefail

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit
# shellcheck source=scripts/lib/packages.sh
source scripts/lib/packages.sh
# shellcheck source=scripts/lib/toolchain.sh
source scripts/lib/toolchain.sh

all=(lint unit hosts lab)
stages=("${@:-${all[@]}}")
for stage in "${stages[@]}"; do
  if [[ " ${all[*]} " != *" $stage "* ]]; then
    cat >&2 <<'USAGE'
usage: test.sh [STAGE...]

  lint    rustfmt, shellcheck, and clippy and rustdoc with warnings denied
  unit    every Rust test, with the simulator's quick slice and real processes
  hosts   partitions between network namespaces, the ssh script, and installing
  lab     verbs and PTP in emulated guests

All run by default. A check that this host cannot run is reported as skipped, and fails if $CI is set.
USAGE
    exit 2
  fi
done

wants() {
  [[ " ${stages[*]} " == *" $1 "* ]]
}

summary=() failed=0

# check NAME COMMAND...: status 77 means that the command cannot run here.
check() {
  local name=$1 start=$SECONDS verdict
  echo "=== $name"
  "${@:2}"
  case $? in
    0) verdict=passed ;;
    77) verdict=SKIPPED ;;
    *) verdict=FAILED ;;
  esac
  [[ $verdict == passed || ($verdict == SKIPPED && -z ${CI:-}) ]] || failed=1
  summary+=("$(printf '%-8s %4d s  %s' $verdict $((SECONDS - start)) "$name")")
  [[ $verdict == passed ]]
}

prepare() {
  need_rust && need_verbs_tools || return
  if ! cargo fmt --version || ! cargo clippy --version; then
    rustup component add rustfmt clippy || return
  fi
  install_packages git jq shellcheck || return
  install_packages etcd-server || echo "the tests that need etcd will be skipped" >&2
  have valkey-server || have redis-server ||
    install_packages valkey-server 2>/dev/null || install_backports valkey-server ||
    echo "the tests of bench compare will be skipped" >&2
}

shell_scripts() {
  find scripts -name '*.sh' -print0 | xargs -0 shellcheck --external-sources .ci/run deploy/debian/*
}

unset KAIROS_CLUSTER KAIROS_BUILD CARGO_TARGET_DIR
# One build of everything has no use for the compiler's incremental state.
[[ -z ${CI:-} ]] || export CARGO_INCREMENTAL=0

if check "install the tools" prepare; then
  if wants lint; then
    check rustfmt cargo fmt --all --check
    check shellcheck shell_scripts
    check clippy cargo clippy --locked --workspace --all-targets -- -D warnings
    check rustdoc env RUSTDOCFLAGS='-D warnings' cargo doc --locked --workspace --no-deps
  fi
  if [[ ${stages[*]} != lint ]] && check build cargo test --locked --workspace --no-run; then
    if wants unit; then
      check "Rust tests" cargo test --locked --workspace --no-fail-fast
    fi
    if wants hosts; then
      check partitions scripts/partition-test.sh
      check "cluster over ssh" scripts/ssh-test.sh
      check installing scripts/install-test.sh --quick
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
