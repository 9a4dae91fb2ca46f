#!/usr/bin/env bash
# Installs what test.sh needs in every stage.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
# shellcheck source=scripts/lib/packages.sh
source scripts/lib/packages.sh
# shellcheck source=scripts/lib/toolchain.sh
source scripts/lib/toolchain.sh

need_rust
if ! cargo fmt --version || ! cargo clippy --version; then
  rustup component add rustfmt clippy
fi
install_packages git jq shellcheck
install_packages libibverbs-dev || echo "the bindings of libibverbs will not be checked against its header" >&2
install_packages etcd-server || echo "the tests that need etcd will be skipped" >&2
have valkey-server || have redis-server ||
  install_packages valkey-server 2>/dev/null || install_backports valkey-server ||
  echo "the tests of bench compare will be skipped" >&2
