# shellcheck shell=bash
# Background processes that outlive an ssh connection. Source this file. Each is known by a path
# without its ending: PATH.pid identifies it, and PATH.log has its output.

# identify PID: prints the id with its start time, which a reused id does not share. Fails if the
# process has ended.
identify() {
  local stat fields
  { read -r stat <"/proc/$1/stat"; } 2>/dev/null || return 1
  read -ra fields <<<"${stat##*) }"
  [[ ${fields[0]} != Z ]] && echo "$1 ${fields[19]}"
}

# alive PATH
alive() {
  local pid start
  { read -r pid start <"$1.pid"; } 2>/dev/null && [[ $(identify "$pid") == "$pid $start" ]]
}

# launch PATH COMMAND...
launch() {
  setsid "${@:2}" </dev/null >"$1.log" 2>&1 &
  identify $! >"$1.pid" || true
}

# signal NAME PATH
signal() {
  local pid
  alive "$2" && read -r pid _ <"$2.pid" && kill "-$1" "$pid" 2>/dev/null
}

# halt PATH: asks it to end, even if it is paused, and kills it after ten seconds.
halt() {
  local deadline=$((SECONDS + 10))
  if signal TERM "$1"; then signal CONT "$1" || true; fi
  while alive "$1" && ((SECONDS < deadline)); do sleep 0.1; done
  signal KILL "$1" || true
  rm -f "$1.pid"
}
