#!/usr/bin/env bash
# Installs what the build needs, builds Kairos, and runs the paper's workload for a few seconds
# on a local replicated cluster. Any arguments go to `kairos bench ycsb`.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
# shellcheck source=scripts/lib/packages.sh
source "$root/scripts/lib/packages.sh"

fail() {
  echo "error: $*" >&2
  exit 2
}

have() {
  command -v "$1" >/dev/null
}

have_linker() {
  have cc && cc -E -include stdio.h -x c /dev/null >/dev/null 2>&1
}

# The library is of no use without its own headers, which are packaged apart.
have_libclang() {
  [[ -z ${LIBCLANG_PATH:-} ]] || return 0
  [[ $(ldconfig -p 2>/dev/null) =~ libclang(-[0-9]+)?\.so ]] &&
    compgen -G '/usr/lib/llvm-*/lib/clang/*/include/stddef.h' >/dev/null
}

have cargo || PATH=$PATH:${CARGO_HOME:-${HOME:-}/.cargo}/bin
have cargo || fail "cargo is not on the PATH; install Rust from https://rustup.rs"

have_linker || install_packages gcc libc6-dev ||
  fail "Rust needs a C compiler to link with; install gcc and libc6-dev"

# Only the bindings of RDMA verbs need these.
wanted=()
have cmake || wanted+=(cmake)
have make || wanted+=(make)
have_libclang || wanted+=(libclang-dev)
features=()
if ((${#wanted[@]} > 0)) && ! install_packages "${wanted[@]}"; then
  echo "cannot install ${wanted[*]}, so building with --no-default-features:" \
    "shared memory and TCP work, and RDMA verbs do not" >&2
  features=(--no-default-features)
fi

cargo build --release --locked --manifest-path "$root/Cargo.toml" --target-dir "$root/target" \
  --package kairos-cli "${features[@]}"

# A cluster that the environment names must not be loaded with the benchmark's keys.
unset KAIROS_CLUSTER
exec "$root/target/release/kairos" bench ycsb "$@"
