#!/usr/bin/env bash
# Installs what the build needs, builds Kairos, and runs the paper's workload for a few seconds
# on a local replicated cluster. Any arguments go to `kairos bench ycsb`.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
# shellcheck source=scripts/lib/packages.sh
source "$root/scripts/lib/packages.sh"
# shellcheck source=scripts/lib/toolchain.sh
source "$root/scripts/lib/toolchain.sh"

need_rust
features=()
if ! need_verbs_tools; then
  echo "cannot install cmake and libclang, so building with --no-default-features:" \
    "shared memory and TCP work, and RDMA verbs do not" >&2
  features=(--no-default-features)
fi

cargo build --release --locked --manifest-path "$root/Cargo.toml" --target-dir "$root/target" \
  --package kairos-cli "${features[@]}"

# A cluster that the environment names must not be loaded with the benchmark's keys.
unset KAIROS_CLUSTER
exec "$root/target/release/kairos" bench ycsb "$@"
