#!/usr/bin/env bash
# Tests each way of installing Kairos, from outside the checkout. It installs nothing on this host
# but missing tools: the package is unpacked into a temporary folder.
#
# The full form makes a release build of the last commit. --quick builds nothing: it packages
# target/debug/kairos, and only resolves the dependencies of the other builds.
set -euo pipefail
# shellcheck source=scripts/lib/signals.sh
source "$(dirname "${BASH_SOURCE[0]}")/lib/signals.sh"
restore_signals "$0" "$@"
cd "$(dirname "${BASH_SOURCE[0]}")/.."
# shellcheck source=scripts/lib/packages.sh
source scripts/lib/packages.sh
# shellcheck source=scripts/lib/toolchain.sh
source scripts/lib/toolchain.sh
# shellcheck source=scripts/lib/await.sh
source scripts/lib/await.sh

case $* in
  --quick) quick=true ;;
  '') quick=false ;;
  *) echo "usage: install-test.sh [--quick]" >&2 && exit 2 ;;
esac

if ! need_rust || ! install_packages dpkg-dev binutils git jq; then
  echo "skipped: this needs Rust, and Debian's or Ubuntu's packaging tools" >&2
  exit 77
fi

root=$PWD work=$(mktemp -d) skipped=false
built=$(realpath -m "${KAIROS_BUILD:-target/debug}/kairos")
finish() {
  [[ -z ${cluster:-} ]] || end_processes "$cluster"
  rm -rf "$work"
}
trap finish EXIT
trap 'exit 130' INT TERM
cd "$work"
unset KAIROS_CLUSTER
export XDG_STATE_HOME=$work CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$work/target}

fail() {
  echo "FAILED: $*" >&2
  exit 1
}

benchmarks() {
  timeout 60 "$1" bench ycsb --keys 1k --duration 200ms --json | jq -e '.committed_per_s > 0' >/dev/null ||
    fail "$1 does not run the benchmark"
}

# start LINE COMMAND...: runs it as $cluster, until it prints a line that matches.
start() {
  local deadline=$((SECONDS + 60))
  : >log
  "${@:2}" >>log 2>&1 &
  cluster=$!
  until grep -q "$1" log; do
    if ((SECONDS > deadline)) || ! kill -0 "$cluster"; then fail "${*:2}: $(<log)"; fi
    sleep 0.1
  done
}

stop() {
  kill "$cluster"
  await_exit "the cluster" "$cluster" || fail "SIGTERM gave status $?"
  cluster=
}

# packages PROGRAM
packages() {
  local package unit=unpacked/lib/systemd/system/kairos@.service command
  package=$("$root/scripts/deb.sh" --kairos "$1" --out "$work")
  [[ $(dpkg-deb --field "$package" Depends) == *libc6* ]] || fail "the package names no C library"
  dpkg-deb --extract "$package" unpacked
  benchmarks unpacked/usr/bin/kairos
  bash -n unpacked/usr/share/bash-completion/completions/kairos
  echo "ok: the package's program runs"

  grep -qx LimitMEMLOCK=infinity $unit || fail "the unit leaves the memlock limit"
  sed -E "s,/(usr/bin|etc)/kairos,$work/unpacked&,g" $unit >kairos@.service
  if have systemd-analyze; then
    # It only warns of a key that it does not know.
    systemd-analyze verify ./kairos@node1.service >verdict 2>&1 || fail "$(<verdict)"
    ! grep kairos verdict || fail "systemd finds fault with the unit"
    systemd-sysusers --root "$work/unpacked"
    grep -q '^kairos:' unpacked/etc/passwd || fail "the unit's user is not made"
  else
    echo "skipped: checking the unit, since systemd is not installed" >&2
    skipped=true
  fi
  # `up` finds a free port, for the unit's own command to use.
  start ^ready unpacked/usr/bin/kairos up --nodes 1 --dir unpacked/etc/kairos
  stop
  read -ra command < <(sed -n 's/%i/n1/; s/^ExecStart=//p' kairos@.service)
  start listening "${command[@]}"
  timeout 60 unpacked/usr/bin/kairos bootstrap --cluster unpacked/etc/kairos || fail "the bootstrap"
  stop
  echo "ok: the unit's command runs a node, and SIGTERM stops it"
}

# builds_c ARGUMENT...: whether that build has a crate that runs cmake, libclang or a C compiler.
builds_c() {
  cargo tree --locked --manifest-path "$root/Cargo.toml" --edges normal,build --prefix none "$@" >crates ||
    fail "cannot resolve $*"
  grep -qE '^(cc|cmake|bindgen|clang-sys|pkg-config) ' crates
}

builds_c --package kairos-fuzz --all-features || fail "the search for crates that build C is blind"
for package in kairos-cli kairos-client; do
  for features in --features=verbs --no-default-features; do
    ! builds_c --package $package $features || fail "$package builds C code with $features"
  done
done
echo "ok: no dependency needs cmake, libclang or a C compiler"

if $quick; then
  [[ -x $built ]] || fail "$built is missing; run cargo build --workspace"
  packages "$built"
else
  git clone --quiet "$root" repository
  git -C repository checkout --quiet -B tested
  url=file://$work/repository

  # Any use of cmake or libclang fails, whether or not this host has them.
  export CMAKE=false LIBCLANG_PATH=$work/nowhere
  cargo install --locked --git "$url" --root installed kairos-cli
  benchmarks installed/bin/kairos
  echo "ok: cargo install, without cmake or libclang"
  packages installed/bin/kairos

  cargo new --quiet --vcs none application
  echo "kairos-client = { git = \"$url\", default-features = false }" >>application/Cargo.toml
  cat >application/src/main.rs <<'RUST'
fn main() -> kairos_client::Result<()> {
    kairos_client::Client::connect("cluster")?.put("greeting", "hello")
}
RUST
  cargo build --release --manifest-path application/Cargo.toml
  start ^ready installed/bin/kairos up --dir cluster
  timeout 60 "$CARGO_TARGET_DIR/release/application" || fail "the application"
  [[ $(timeout 60 installed/bin/kairos get greeting --cluster cluster) == hello ]] ||
    fail "the write is lost"
  stop
  echo "ok: a project depends on kairos-client by git URL"
fi
! $skipped || exit 77
