# shellcheck shell=bash
# Boots systemd and udev in a lab guest, where a test can then install packages. Source this file in
# the guest, after await.sh. They get a writable copy of the guest's files, and processes and a /run
# of their own. The devices, the network and the clocks are the guest's.

# inside COMMAND...
inside() { nsenter --target "$systemd" --mount --pid "$@"; }

# Sets $system, the folder that is their root.
boot_systemd() {
  local units unit
  system=$TMPDIR/system
  units=$system/lib/systemd/system
  mkdir "$system"{,.changes,.work}
  mount -t overlay -o "lowerdir=/,upperdir=$system.changes,workdir=$system.work" overlay "$system"
  # None of the host's own services, disks or settings of Kairos.
  rm -rf "$system"/etc/{fstab,kairos,systemd/system/*} "$units"/{sysinit,local-fs,sockets,timers}.target.wants \
    "$system/lib/systemd/system-generators"
  mkdir "$units/sysinit.target.wants"
  for unit in systemd-{journald,udevd}.service; do ln -s "../$unit" "$units/sysinit.target.wants/"; done
  # shellcheck disable=SC2016 # the inner shell expands it
  container=lab unshare --mount --pid --fork bash -ec 'cd "$0"
    mount --rbind /dev dev; mount --rbind /sys sys; mount -t proc proc proc; mount -t tmpfs tmpfs run
    pivot_root . mnt; umount --lazy /mnt; exec /lib/systemd/systemd --unit=basic.target --show-status=no' "$system" &>systemd.log &
  await "systemd" has_booted $!
}

has_booted() {
  read -r systemd _ <"/proc/$1/task/$1/children"
  [[ -S /proc/$systemd/root/run/udev/control ]] && inside systemctl start basic.target
}
