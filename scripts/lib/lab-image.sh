# shellcheck shell=bash
# The lab's host packages and boot image. Sourced by lab.sh, after packages.sh.

lab_modules=(virtio_pci 9pnet_virtio 9p igb rdma_rxe rdma_ucm sch_netem veth bonding overlay macvlan)

# 77 is the conventional status of a test that was skipped.
cannot_run() {
  echo "the SoftRoCE lab cannot run here: $*" >&2
  exit 77
}

# QEMU emulates the igb NIC, whose PTP clock ticks, from version 8 on.
qemu_has_igb() {
  [[ $(qemu-system-x86_64 -device help 2>/dev/null) == *'"igb"'* ]]
}

install_lab_packages() {
  [[ $(uname -sm) == 'Linux x86_64' ]] || cannot_run "it needs x86-64 Linux, and this is $(uname -sm)"
  have_apt || cannot_run "it takes its kernel from Debian or Ubuntu packages, and there is no apt"
  install_packages busybox-static cpio kmod xz-utils zstd iproute2 ethtool \
    ibverbs-providers ibverbs-utils rdmacm-utils perftest linuxptp acl ||
    cannot_run "its packages could not be installed"
  qemu_has_igb && return
  if [[ $(os_release VERSION_CODENAME) == bookworm ]]; then
    install_backports qemu-system-x86
  else
    install_packages qemu-system-x86
  fi || cannot_run "QEMU could not be installed"
  qemu_has_igb || cannot_run "it needs QEMU 8 or later (Debian 12, Ubuntu 24.04 or newer)"
}

# Prints the packages that hold the distribution's kernel and its modules.
kernel_packages() {
  local meta packages
  for meta in linux-image-6.12-amd64 linux-image-amd64 linux-image-generic; do
    packages=$(apt-cache depends "$meta" 2>/dev/null |
      awk '$1 == "Depends:" && $2 ~ /^linux-(image|modules-extra)-[0-9]/ {print $2}')
    [[ -n $packages ]] || continue
    echo "$packages"
    # shellcheck disable=SC2086 # one word a package
    apt-cache depends $packages | awk '$1 == "Depends:" && $2 ~ /^linux-(modules|binary)-[0-9]/ {print $2}'
    return
  done
}

# Unpacks the kernel into ./kernel. It is never installed.
fetch_kernel() {
  local packages package
  mapfile -t packages < <(kernel_packages | sort -u)
  ((${#packages[@]} > 0)) && apt-get download -qq "${packages[@]}" 2>download.log || return 1
  for package in ./*.deb; do
    dpkg-deb -x "$package" kernel || return 1
  done
  [[ -d kernel/lib/modules ]] || { mkdir -p kernel/lib && ln -s ../usr/lib/modules kernel/lib/modules; }
}

# The guest's first process. It makes the host's files its root, with private /run, /mnt and
# /dev/shm, and brings back the host folders listed in `exposed` that those would hide.
guest_init() {
  cat <<'INIT'
#!/bin/busybox sh
/bin/busybox --install -s /bin
for module in $(cat /modules/order); do insmod "/modules/$module"; done
options=trans=virtio,version=9p2000.L,msize=512000
mount -t 9p -o "$options,ro,cache=loose" host /host
mount -o bind /host /plain
mount -t proc proc /host/proc
mount -t sysfs sysfs /host/sys
mount -t devtmpfs dev /host/dev
ln -s /proc/self/fd /host/dev/fd
ln -s fd/0 /host/dev/stdin
ln -s fd/1 /host/dev/stdout
ln -s fd/2 /host/dev/stderr
mkdir /host/dev/shm
for folder in dev/shm run mnt; do mount -t tmpfs tmpfs "/host/$folder"; done
mkdir /host/run/lab
mount -t 9p -o "$options" lab /host/run/lab
while IFS= read -r folder; do
  mkdir -p "/host$folder" && mount -o bind "/plain$folder" "/host$folder"
done </host/run/lab/exposed
exec switch_root /host /bin/bash /run/lab/boot
INIT
}

# build_image FOLDER: leaves vmlinuz and initrd there, or nothing at all.
build_image() (
  local image=$1 release module needed
  work=$(mktemp -d "$image.XXXXXX")
  trap 'rm -rf "$work"' EXIT
  cd "$work" || exit
  echo "building the lab's boot image in $image" >&2
  if ! fetch_kernel; then
    apt_refresh
    fetch_kernel || cannot_run "no kernel package could be downloaded. $(cat download.log 2>/dev/null)"
  fi
  release=$(ls kernel/lib/modules/)
  depmod -b kernel "$release" 2>/dev/null
  mkdir -p image root/{bin,modules,host,plain}
  cp /bin/busybox root/bin/
  # Older kernels' rxe looks this checksum up at run time; newer ones have no such module.
  needed=$(modprobe -d "$work/kernel" -S "$release" --show-depends crc32_generic 2>/dev/null || true)
  for module in "${lab_modules[@]}"; do
    needed+=$'\n'$(modprobe -d "$work/kernel" -S "$release" --show-depends "$module") ||
      cannot_run "kernel $release has no $module module"
  done
  awk '$1 == "insmod" && !seen[$2]++ {print $2}' <<<"$needed" | while read -r module; do
    case $module in
      *.zst) zstd -dcq "$module" ;;
      *) xz -dcf "$module" ;;
    esac >"root/modules/$(basename "${module%.ko*}").ko"
    echo "$(basename "${module%.ko*}").ko" >>root/modules/order
  done
  guest_init >root/init
  chmod +x root/init
  cp "kernel/boot/vmlinuz-$release" image/vmlinuz
  (cd root && find . | cpio -o -H newc --quiet) >image/initrd
  mv image "$image"
)

# Installs what is missing and sets $image. The folder's name follows the image's recipe, so
# checkouts of different ages share a cache safely.
prepare_lab() {
  local cache=${XDG_CACHE_HOME:-$HOME/.cache}/kairos-lab lock
  mkdir -p "$cache" || cannot_run "$cache cannot be created; set XDG_CACHE_HOME"
  image=$(realpath "$cache")/$({ guest_init && echo "${lab_modules[*]}"; } | sha256sum | cut -c1-12)
  exec {lock}>"$cache/lock"
  flock --timeout 900 "$lock" || cannot_run "another run has held $cache/lock for 15 minutes"
  install_lab_packages
  [[ -d $image ]] || build_image "$image"
  exec {lock}>&-
}
