#!/usr/bin/env bash
# Runs the fuzz targets under libFuzzer, on the stable toolchain.
set -euo pipefail
# shellcheck source=scripts/lib/signals.sh
source "$(dirname "${BASH_SOURCE[0]}")/lib/signals.sh"
restore_signals "$0" "$@"
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
# shellcheck source=scripts/lib/packages.sh
source "$root/scripts/lib/packages.sh"
# shellcheck source=scripts/lib/toolchain.sh
source "$root/scripts/lib/toolchain.sh"

all=("$root"/fuzz/fuzz_targets/*.rs)
all=("${all[@]##*/}")
all=("${all[@]%.rs}")

usage() {
  cat <<USAGE
usage: fuzz.sh [--seconds N] [--debug-assertions] [TARGET...]
       fuzz.sh [--debug-assertions] --replay FILE TARGET

  --seconds N          how long each target runs (60)
  --debug-assertions   also check for overflows, and whatever else only debug builds assert
  --replay FILE        run one saved input

The targets, all by default: ${all[*]}

Inputs that reach new code are kept in fuzz/corpus, and those that fail in fuzz/artifacts.
Exit status: 0 if nothing was found, 1 if something was or the build failed, and 2 for bad usage.
USAGE
}

bad_usage() {
  echo "fuzz.sh: $*; see --help" >&2
  exit 2
}

seconds=60 replay='' mode=release targets=()
while (($# > 0)); do
  case $1:$# in
    -h:* | --help:*) usage && exit ;;
    --debug-assertions:*) mode=debug-assertions ;;
    --seconds:1 | --replay:1) bad_usage "$1 needs a value" ;;
    --seconds:*) seconds=$2 && shift ;;
    --replay:*) replay=$(realpath -m -- "$2") && shift ;;
    *)
      [[ $1 != -* && -f $root/fuzz/fuzz_targets/$1.rs ]] || bad_usage "'$1' is no option or target"
      targets+=("$1")
      ;;
  esac
  shift
done
[[ $seconds =~ ^[1-9][0-9]{0,6}$ ]] || bad_usage "--seconds needs a positive number, not '$seconds'"
[[ -z $replay || (-f $replay && ${#targets[@]} == 1) ]] || bad_usage "--replay needs a file and one target"
((${#targets[@]} > 0)) || targets=("${all[@]}")

cd "$root"
need_rust
have c++ || install_packages g++
# Sanitizers need a nightly toolchain, and link-time optimisation defeats the instrumentation.
CARGO_PROFILE_RELEASE_LTO=false scripts/cargo-tool.sh fuzz build --sanitizer none "--$mode" \
  --codegen-units 16 --features libfuzzer --target-dir "target/fuzz-$mode" || exit 1
programs=target/fuzz-$mode/$(rustc -vV | sed -n 's/^host: //p')/release

# The set-up targets leave thousands of ports in TIME_WAIT, which other programs would miss.
isolate=(unshare --net --map-root-user sh -c 'ip link set lo up && exec "$@"' sh)
if ! "${isolate[@]}" true 2>/dev/null; then
  echo "no network namespace can be set up, so the targets use this host's loopback" >&2
  isolate=()
fi

limits=(-timeout=20 -rss_limit_mb=2048)
[[ -z $replay ]] || { "${isolate[@]}" "$programs/${targets[0]}" "${limits[@]}" "$replay" && exit || exit 1; }

summary=() failed=0
for target in "${targets[@]}"; do
  echo "=== $target"
  mkdir -p "fuzz/artifacts/$target" "fuzz/corpus/$target"
  status=0
  "${isolate[@]}" "$programs/$target" "${limits[@]}" -max_len=4096 -len_control=10 \
    "-max_total_time=$seconds" "-artifact_prefix=fuzz/artifacts/$target/" "fuzz/corpus/$target" || status=$?
  case $status in
    0) summary+=("passed   $target") ;;
    # libFuzzer's status after Ctrl-C.
    72) exit 130 ;;
    *) summary+=("FAILED   $target: see fuzz/artifacts/$target") && failed=1 ;;
  esac
done

printf '\n'
printf '%s\n' "${summary[@]}"
exit $failed
