# shellcheck shell=bash
# Installs Debian and Ubuntu packages. Source this file; every function returns non-zero,
# with the reason on standard error, when it cannot do its job.

# Administrative tools are not on an ordinary user's PATH in Debian.
[[ :$PATH: == *:/usr/sbin:* ]] || PATH=$PATH:/usr/sbin:/sbin

# as_root COMMAND...: runs it directly as root, and through sudo otherwise.
as_root() {
  if ((EUID == 0)); then
    "$@"
  elif command -v sudo >/dev/null; then
    sudo "$@"
  else
    echo "this needs root, and sudo is not installed: $*" >&2
    return 1
  fi
}

# os_release FIELD: prints a field of /etc/os-release, such as ID or VERSION_CODENAME.
os_release() {
  sed -n "s/^$1=//p" /etc/os-release 2>/dev/null | tr -d '"'
}

have_apt() {
  command -v apt-get >/dev/null && command -v dpkg-query >/dev/null
}

# missing_packages PACKAGE...: prints those that are not installed, one a line.
missing_packages() {
  local package
  for package; do
    [[ $(dpkg-query -W -f '${db:Status-Status}\n' "$package" 2>/dev/null) =~ (^|$'\n')installed ]] ||
      echo "$package"
  done
}

# Refreshes the package lists, once in a process. A failure is left for the install to report:
# one broken third-party source should not stop it.
apt_refresh() {
  [[ -z ${apt_refreshed:-} ]] || return 0
  as_root apt-get update -qq >&2 || true
  apt_refreshed=1
}

# apt_install ARGUMENT...: apt-get install, quietly, waiting for any other install to end.
apt_install() {
  apt_refresh
  as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
    -o DPkg::Lock::Timeout=600 "$@" >/dev/null
}

# install_packages PACKAGE...: installs those that are missing. Needs root only if some are.
install_packages() {
  local missing
  if ! have_apt; then
    echo "this is not Debian or Ubuntu; install the equivalents of: $*" >&2
    return 1
  fi
  mapfile -t missing < <(missing_packages "$@")
  ((${#missing[@]} > 0)) || return 0
  echo "installing ${missing[*]}" >&2
  apt_install "${missing[@]}"
}

# install_backports PACKAGE...: installs from Debian's backports, adding that suite from the
# mirror that the host already uses.
install_backports() {
  local codename suite mirror
  if [[ $(os_release ID) != debian ]]; then
    echo "backports of $* are only available on Debian" >&2
    return 1
  fi
  codename=$(os_release VERSION_CODENAME)
  suite=$codename-backports
  apt_refresh
  if [[ $(apt-cache policy) != *"n=$suite"* ]]; then
    # shellcheck disable=SC2016 # apt expands the field, not the shell
    mirror=$(apt-get indextargets --format '$(REPO_URI)' "Codename: $codename" 'Origin: Debian' | sed -n 1p)
    echo "adding $suite to the package sources" >&2
    echo "deb ${mirror:-http://deb.debian.org/debian} $suite main" |
      as_root tee "/etc/apt/sources.list.d/$suite.list" >/dev/null || return 1
    apt_refreshed=
  fi
  echo "installing $* from $suite" >&2
  apt_install -t "$suite" "$@"
}
