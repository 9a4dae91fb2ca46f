# shellcheck shell=bash
# What building Kairos needs. Source this file after packages.sh.

have() {
  command -v "$1" >/dev/null
}

have_linker() {
  have cc && cc -E -include stdio.h -x c /dev/null >/dev/null 2>&1
}

find_cargo() {
  have cargo || PATH=$PATH:${CARGO_HOME:-${HOME:-}/.cargo}/bin
}

# Finds cargo and installs a linker, or says what is missing.
need_rust() {
  find_cargo
  if ! have cargo; then
    echo "error: cargo is not on the PATH; install Rust from https://rustup.rs" >&2
    return 2
  fi
  if ! have_linker && ! install_packages gcc libc6-dev; then
    echo "error: Rust needs a C compiler to link with; install gcc and libc6-dev" >&2
    return 2
  fi
}
