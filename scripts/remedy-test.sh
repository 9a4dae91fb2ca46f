#!/usr/bin/env bash
# Checks that the package ships each script and setting that its program names, at the path that it
# names. It builds nothing.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

fail() {
  echo "FAILED: $*" >&2
  exit 1
}

if ! command -v dpkg-deb >/dev/null; then
  echo "skipped: this needs Debian's or Ubuntu's packaging tools" >&2
  exit 77
fi
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
package=$(scripts/deb.sh --kairos "${KAIROS_BUILD:-target/debug}/kairos" --out "$work")
dpkg-deb --extract "$package" "$work/root"

# Nothing parts the strings in a program, so a path is known by its two ends.
named=$(LC_ALL=C grep -aoE '(/usr/share/kairos/)?(scripts|deploy)/[A-Za-z0-9_@/-]+\.(sh|rules|conf|service)' \
  "$work/root/usr/bin/kairos" | sort -u) || fail "the search for paths found none"
for path in $named; do
  [[ $path == /* ]] || fail "the program names $path, which only a checkout has; put /usr/share/kairos/ before it"
  [[ -f $work/root$path ]] || fail "the program names $path, which deb.sh does not ship"
  [[ $path != *.sh ]] || "$work/root$path" --help >/dev/null || fail "$path does not run as it is shipped"
  echo "ok: $path"
done
