#!/usr/bin/env bash
# Runs a pinned release of a cargo subcommand, which it first installs in the user's cache.
set -euo pipefail

# shellcheck source=scripts/lib/packages.sh
source "$(dirname "${BASH_SOURCE[0]}")/lib/packages.sh"
# shellcheck source=scripts/lib/toolchain.sh
source "$(dirname "${BASH_SOURCE[0]}")/lib/toolchain.sh"

case ${1:-} in
  deny) version=0.19.0 is_on_conda_forge=true ;;
  fuzz) version=0.13.1 is_on_conda_forge=false ;;
  *) echo "usage: cargo-tool.sh deny|fuzz [ARGUMENT...]" >&2 && exit 2 ;;
esac
tool=cargo-$1
prefix=${XDG_CACHE_HOME:-$HOME/.cache}/kairos-tools/$tool-$version

fetch() {
  $is_on_conda_forge && have micromamba &&
    micromamba create --quiet --yes --prefix "$prefix" --override-channels --channel conda-forge "$tool=$version"
}

# Unoptimised, because building the tool takes far longer than running it.
build() {
  CARGO_PROFILE_DEV_DEBUG=false cargo install --quiet --locked --debug --root "$prefix" "$tool@$version"
}

need_rust
if [[ ! -x $prefix/bin/$tool ]]; then
  echo "installing $tool $version in $prefix" >&2
  rm -rf "$prefix"
  fetch >&2 || build
fi
exec "$prefix/bin/$tool" "$@"
