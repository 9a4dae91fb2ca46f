# shellcheck shell=bash disable=SC2154
# Steps with verdicts, and the Markdown that tells of them. Source this file after deployment.sh.

titles=() verdicts=()

# show HOST COMMAND...: runs it there, as a part of the step's transcript. Teardown can stop it.
show() {
  echo "${hosts[$1]}\$ ${*:2}"
  on "$1" ../scripts/host/run.sh step timeout -k 10 600 "${@:2}" 2>&1
}

# conclude WORDS: the step's line in the summary. Without one, a step that did not pass gets its last line.
conclude() { echo "=> $*"; }

# record TITLE VERDICT: adds the step, whose transcript is then $transcript.
record() {
  transcript=$work/step.${#titles[@]}
  titles+=("$1") verdicts+=("$2")
}

# note STEP_NUMBER
note() {
  local line
  if line=$(grep -a '^=> ' "$work/step.$1"); then
    line=${line##*=> }
  elif [[ ${verdicts[$1]} == FAILED || ${verdicts[$1]} == SKIPPED ]]; then
    line=$(grep -a . "$work/step.$1" | tail -n 1)
  fi
  printf '%s\n' "$line" | tr -d '\000-\011\013-\037'
}

announce() {
  local last=$((${#titles[@]} - 1))
  printf '%-8s %-32s %s\n' "${verdicts[last]}" "${titles[last]}" "$(note $last)"
}

with_errors() { "$step" "$1" 2>&1; }

# check TITLE STEP HOST: unless $blocked gives a reason to skip it. A step's status 77 skips it too.
# Under `if` or `||`, bash would let the step go on past an error, so ask `passed` afterwards.
check() {
  local status=0 step=$2
  record "$1" STOPPED
  if [[ -n ${blocked:-} ]]; then
    echo "$blocked" >"$transcript"
    status=77
  else
    start with_errors "$3" &>"$transcript"
    finish_steps || status=$?
  fi
  case $status in
    0) verdicts[-1]=passed ;;
    77) verdicts[-1]=SKIPPED ;;
    *) verdicts[-1]=FAILED ;;
  esac
  announce
}

passed() { [[ ${verdicts[-1]} == passed ]]; }

# count VERDICT
count() { printf '%s\n' "${verdicts[@]}" | grep -cx "$1" || true; }

# section TITLE: its text is on standard input. Indenting it leaves nothing for Markdown to act on.
section() {
  printf '\n## %s\n\n' "$1"
  tr -d '\000-\010\013-\037' | sed 's/^/    /'
}

print_steps() {
  local step
  printf '| Verdict | Step | Result |\n|---|---|---|\n'
  for step in "${!titles[@]}"; do
    printf '| %s | %s | %s |\n' "${verdicts[step]}" "${titles[step]}" "$(note "$step" | sed 's/|/\\|/g')"
  done
  for step in "${!titles[@]}"; do
    [[ ! -s $work/step.$step ]] || section "${titles[step]}: ${verdicts[step]}" <"$work/step.$step"
  done
}
