# shellcheck shell=bash
# Compares two clocks by reading them in turn, which rests on nothing that PTP says. Source this file.

# microseconds NANOSECONDS
microseconds() {
  local size=${1#-}
  printf '%s%d.%d us' "${1%%[0-9]*}" $((size / 1000)) $((size % 1000 / 100))
}

# compare_clocks ROUNDS READER: `READER 0` and `READER 1` set $time and $bound, which may be `none`.
#
# Each round reads the first clock, the second, and the first again. Those readings were taken in
# that order, so a later one that is behind an earlier by more than both bounds disproves a bound.
# Prints the finding, and fails on that, or if most rounds lack a bound.
compare_clocks() {
  local round side time bound times bounds low high bounded=0 excess=0 allowed='' best_low best_high
  for ((round = 0; round < $1; round++)); do
    times=() bounds=()
    for side in 0 1 0; do
      if ! "$2" $side || [[ ! "$time $bound" =~ ^[1-9][0-9]*\ ([0-9]+|none)$ ]]; then
        echo "the clock of host $((side + 1)) could not be read"
        return 1
      fi
      times+=("$time") bounds+=("$bound")
    done
    low=$((times[1] - times[2])) high=$((times[1] - times[0]))
    if ((round == 0 || high - low < best_high - best_low)); then best_low=$low best_high=$high; fi
    [[ ${bounds[*]} != *none* ]] || continue
    bounded=$((bounded + 1))
    ((bounds[0] + bounds[1] <= ${allowed:=0})) || allowed=$((bounds[0] + bounds[1]))
    ((low - bounds[1] - bounds[2] <= excess)) || excess=$((low - bounds[1] - bounds[2]))
    ((-high - bounds[0] - bounds[1] <= excess)) || excess=$((-high - bounds[0] - bounds[1]))
  done
  printf 'the second clock is between %s and %s ahead; ' "$(microseconds "$best_low")" "$(microseconds "$best_high")"
  if ((excess > 0)); then
    echo "that is $(microseconds $excess) more than their bounds allow"
    return 1
  elif ((2 * bounded <= $1)); then
    echo "a clock had no bound in $(($1 - bounded)) of $1 rounds"
    return 1
  fi
  echo "their bounds of up to $(microseconds "$allowed") are not contradicted in $bounded of $1 rounds," \
    "to within $(microseconds $((best_high - best_low)))"
}
