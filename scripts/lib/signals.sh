# shellcheck shell=bash
# Makes Ctrl-C work in a script and all that it starts. Source this file before doing anything else.
#
# A script starts its background jobs with SIGINT and SIGQUIT ignored. Their children inherit that,
# and bash can neither trap nor reset a signal that was ignored at its start, so it must start again.

# restore_signals SCRIPT ARGUMENT...
restore_signals() {
  local ignored
  ignored=$(sed -n 's/^SigIgn:\s*//p' /proc/$$/status)
  (((0x$ignored & 2) == 0)) || exec env --default-signal=INT,QUIT "$BASH" "$@"
}
