#!/usr/bin/env bash
# The SoftRoCE lab: emulated guests with real verbs, for hosts with neither RDMA nor KVM.
set -euo pipefail
# shellcheck source=scripts/lib/signals.sh
source "$(dirname "${BASH_SOURCE[0]}")/lib/signals.sh"
restore_signals "$0" "$@"

usage() {
  cat <<'USAGE'
usage: lab.sh [-n GUESTS] [-c CPUS] [-m MIB] [-N NODES] [-t SECONDS] [-s] 'SCRIPT'
       lab.sh --check

Runs a bash script in each of GUESTS (1) QEMU guests, with CPUS (2) and MIB (1024) each, for at
most SECONDS (300). Guest I is 192.0.2.I on a hub that only the guests share. It has a SoftRoCE
device (rxe0) and a PTP clock (/dev/ptp0). Its CPUs and memory are split evenly over NODES (1)
NUMA nodes. The script starts in the caller's folder and sees:

  the host's files   read-only, so binaries built on the host run unchanged
  $GUEST, $GUESTS    its number, from 1, and the count
  $TMPDIR            private scratch space (/mnt)
  $LAB               a folder that all guests share
  meet NAME          waits until every guest has called it; fails if one ends without doing so

-s gives each guest a spare NIC, eth1, that is wired to nothing and has the clock /dev/ptp1.

--check only installs what is missing and builds the boot image, which any run does first.
Exit status: 0 if the script succeeded in every guest, 1 if not, 2 for bad usage, and 77 if the
lab cannot run on this host.
USAGE
}

bad_usage() {
  echo "lab.sh: $*; see --help" >&2
  exit 2
}

scripts=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
# shellcheck source=scripts/lib/packages.sh
source "$scripts/lib/packages.sh"
# shellcheck source=scripts/lib/lab-image.sh
source "$scripts/lib/lab-image.sh"

case ${1:-} in
  -h | --help) usage && exit ;;
  --check)
    prepare_lab
    echo "the SoftRoCE lab is ready"
    exit
    ;;
esac

guests=1 cpus=2 memory=1024 nodes=1 limit=300 spare=()
while getopts :n:c:m:N:t:s flag; do
  case $flag in
    n) guests=$OPTARG ;;
    c) cpus=$OPTARG ;;
    m) memory=$OPTARG ;;
    N) nodes=$OPTARG ;;
    t) limit=$OPTARG ;;
    # In the next slot, its virtual functions would collide with those of eth0.
    s) spare=(-netdev 'hubport,id=spare,hubid=1' -device 'igb,netdev=spare,romfile=,addr=8') && continue ;;
    :) bad_usage "-$OPTARG needs a number" ;;
    *) bad_usage "unknown option" ;;
  esac
  [[ $OPTARG =~ ^[1-9][0-9]{0,6}$ ]] || bad_usage "-$flag needs a positive number, not '$OPTARG'"
done
shift $((OPTIND - 1))
(($# == 1)) || bad_usage "give the script as one argument"
((guests <= 16)) || bad_usage "the lab has room for 16 guests"
((cpus % nodes == 0 && memory % nodes == 0)) || bad_usage "-N must divide both -c and -m"
prepare_lab

lab=$(mktemp -d)
pids=()
# shellcheck disable=SC2317,SC2329 # the trap calls it
finish() {
  if ((${#pids[@]} > 0)); then
    kill "${pids[@]}" 2>/dev/null || true
    wait
  fi
  rm -rf "$lab"
}
trap finish EXIT
trap 'exit 130' INT
trap 'exit 143' TERM
printf '%s\n' "$1" >"$lab/script"

here=$(pwd -P)
scratch=/mnt
: >"$lab/exposed"
for folder in "$(dirname "$scripts")" "$here" "${CARGO_TARGET_DIR:-$scripts/../target}"; do
  folder=$(realpath -e "$folder" 2>/dev/null) || continue
  case $folder in
    /mnt) scratch=/run/scratch && echo "$folder" ;;
    /mnt/* | /run/* | /dev/shm/*) echo "$folder" ;;
  esac >>"$lab/exposed"
done

{
  printf 'export PATH=%q HOME=%q TMPDIR=%q LAB=/run/lab GUESTS=%q\n' "$PATH" "$scratch" "$scratch" "$guests"
  printf 'scripts=%q here=%q\n' "$scripts" "$here"
  cat <<'BOOT'
meet() {
  local guest
  : >"$LAB/meet.$1.$GUEST"
  for ((guest = 1; guest <= GUESTS; guest++)); do
    until [[ -e $LAB/meet.$1.$guest ]]; do
      if [[ -e $LAB/status.$guest && ! -e $LAB/meet.$1.$guest ]]; then
        echo "guest $guest ended without reaching 'meet $1'" >&2
        return 1
      fi
      sleep 0.2
    done
  done
}
export -f meet
run() {
  mkdir -p "$TMPDIR"
  ulimit -l unlimited -n 65536
  ip link set lo up
  ip addr add "192.0.2.$GUEST/24" dev eth0
  ip link set eth0 up
  until [[ $(</sys/class/net/eth0/operstate) == up ]]; do sleep 0.2; done
  bash "$scripts/softroce.sh" eth0 >/dev/null && meet lab-up && cd "$here" && bash "$LAB/script"
}
run >"$LAB/output.$GUEST" 2>&1
echo $? >"$LAB/status.$GUEST"
# Guest 1 carries the hub, and any guest may still be serving another.
for ((guest = 1; guest <= GUESTS; guest++)); do
  until [[ -e $LAB/status.$guest ]]; do sleep 0.2; done
done
busybox poweroff -f
BOOT
} >"$lab/boot"

topology=(-smp "$cpus,sockets=$nodes")
for ((node = 0; nodes > 1 && node < nodes; node++)); do
  topology+=(-object "memory-backend-ram,id=ram$node,size=$((memory / nodes))M"
    -numa "node,nodeid=$node,memdev=ram$node" -numa "cpu,node-id=$node,socket-id=$node")
done

# The sockets have relative names because a socket's path is limited to 107 bytes.
cd "$lab"
for guest in $(seq "$guests"); do
  if ((guest == 1)); then
    network=(-netdev 'hubport,id=nic,hubid=0')
    for peer in $(seq 2 "$guests"); do
      network+=(-netdev "stream,id=s$peer,server=on,addr.type=unix,addr.path=wire.$peer"
        -netdev "hubport,id=h$peer,hubid=0,netdev=s$peer")
    done
  else
    for _ in {1..600}; do
      if [[ -S wire.$guest ]] || ! kill -0 "${pids[0]}" 2>/dev/null; then break; fi
      sleep 0.1
    done
    network=(-netdev "stream,id=nic,server=off,addr.type=unix,addr.path=wire.$guest")
  fi
  timeout --foreground -k 5 "$limit" qemu-system-x86_64 -accel tcg,thread=multi -cpu max \
    "${topology[@]}" -m "$memory" -nodefaults -display none -no-reboot -serial "file:console.$guest" \
    -kernel "$image/vmlinuz" -initrd "$image/initrd" \
    -append "console=ttyS0 quiet panic=-1 mitigations=off GUEST=$guest" \
    -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap \
    -virtfs local,path=.,mount_tag=lab,security_model=none \
    "${network[@]}" -device "igb,netdev=nic,romfile=,mac=$(printf '52:54:00:00:00:%02x' "$guest")" \
    "${spare[@]}" 2>"qemu.$guest" &
  pids+=($!)
done
wait
pids=()

failed=0
for guest in $(seq "$guests"); do
  [[ ! -e output.$guest ]] || sed "s/^/[$guest] /" "output.$guest"
  if [[ ! -e status.$guest ]]; then
    echo "guest $guest crashed or did not finish within $limit s; its console ends:" >&2
    tail -n 20 "qemu.$guest" "console.$guest" >&2 || true
    failed=1
  elif [[ $(<"status.$guest") != 0 ]]; then
    failed=1
  fi
done
exit $failed
