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
cargo build --release --locked --manifest-path "$root/Cargo.toml" --target-dir "$root/target" \
  --package kairos-cli

# A cluster that the environment names must not be loaded with the benchmark's keys.
unset KAIROS_CLUSTER
exec "$root/target/release/kairos" bench ycsb "$@"
