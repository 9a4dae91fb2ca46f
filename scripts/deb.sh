#!/usr/bin/env bash
# Builds a Debian package of the program, its systemd unit and access to clocks, the scripts that its
# remedies name, shell completions and the manual, and prints its path.
set -euo pipefail
umask 022

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
# shellcheck source=scripts/lib/packages.sh
source "$root/scripts/lib/packages.sh"
# shellcheck source=scripts/lib/toolchain.sh
source "$root/scripts/lib/toolchain.sh"

usage() {
  cat <<'USAGE'
usage: deb.sh [--kairos FILE] [--out FOLDER]

  --kairos FILE   the program to package, in place of a release build
  --out FOLDER    where the package goes (default: target/deb)
USAGE
}

kairos='' out=$root/target/deb
while (($# > 0)); do
  case $1:$# in
    -h:* | --help:*) usage && exit ;;
    *:1) usage >&2 && exit 2 ;;
    --kairos:*) kairos=$2 ;;
    --out:*) out=$2 ;;
    *) usage >&2 && exit 2 ;;
  esac
  shift 2
done

install_packages dpkg-dev binutils
if [[ -z $kairos ]]; then
  need_rust
  cargo build --release --locked --manifest-path "$root/Cargo.toml" --target-dir "$root/target" \
    --package kairos-cli
  kairos=$root/target/release/kairos
fi

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
tree=$work/debian/kairos
share=$tree/usr/share

install -D --strip "$kairos" "$tree/usr/bin/kairos"
kairos=$tree/usr/bin/kairos
install -d "$tree/etc/kairos"
install -Dm644 -t "$tree/lib/systemd/system" "$root/deploy/systemd/kairos@.service"
install -Dm644 "$root/deploy/systemd/kairos.sysusers" "$tree/usr/lib/sysusers.d/kairos.conf"
for unit in ptp4l@ ptp4l timemaster; do
  install -Dm644 "$root/deploy/systemd/ptp4l-socket.conf" "$tree/lib/systemd/system/$unit.service.d/10-kairos.conf"
done
install -Dm644 -t "$tree/lib/udev/rules.d" "$root/deploy/udev/70-kairos-ptp.rules"
# The scripts find each other, and their settings, as they do in a checkout.
install -Dm755 -t "$share/kairos/scripts" "$root/scripts/softroce.sh"
install -Dm755 -t "$share/kairos/scripts/host" "$root/scripts/host/clock-sync.sh"
install -Dm644 -t "$share/kairos/scripts/host" "$root/scripts/host/daemons.sh"
install -Dm644 -t "$share/kairos/scripts/lib" "$root/scripts/lib/packages.sh"
install -Dm644 -t "$share/kairos/deploy/ptp" "$root"/deploy/ptp/*
install -Dm644 -t "$share/doc/kairos" "$root/README.md"
install -Dm644 -t "$share/doc/kairos/docs" "$root"/docs/*.md
install -Dm644 -t "$share/doc/kairos/examples" "$root"/deploy/ptp/*
cat "$root/LICENSE-MIT" "$root/LICENSE-APACHE" >"$share/doc/kairos/copyright"
for completion in bash:bash-completion/completions/kairos zsh:zsh/vendor-completions/_kairos \
  fish:fish/vendor_completions.d/kairos.fish; do
  "$kairos" completions "${completion%%:*}" | install -Dm644 /dev/stdin "$share/${completion#*:}"
done
install -Dm755 -t "$tree/DEBIAN" "$root"/deploy/debian/*

# dpkg-shlibdeps runs only in a source package's tree.
touch "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O "$kairos")
version=$("$kairos" --version)
cat >"$tree/DEBIAN/control" <<CONTROL
Package: kairos
Version: ${version#kairos }
Architecture: $(dpkg --print-architecture)
Maintainer: ${DEBFULLNAME:-Kairos contributors} <${DEBEMAIL:-root@localhost}>
Installed-Size: $(du -sk "$tree" | cut -f1)
Depends: ${libraries#shlibs:Depends=}, acl, systemd | systemd-standalone-sysusers | systemd-sysusers
Recommends: libibverbs1, ibverbs-providers
Suggests: linuxptp, etcd-server
Section: database
Priority: optional
Description: serializable, sharded, replicated key-value store
 Kairos runs transactions in microseconds over RDMA verbs, shared memory or
 TCP. This package has the server, the command-line client and the benchmarks.
CONTROL

mkdir -p "$out"
package=$out/kairos_${version#kairos }_$(dpkg --print-architecture).deb
dpkg-deb --root-owner-group -Zgzip --build "$tree" "$package" >&2
echo "$package"
