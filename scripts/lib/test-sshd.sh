# shellcheck shell=bash
# sshd for a test, with keys of its own. Source this file.

# make_ssh_keys FOLDER: also begins FOLDER/ssh_config, which uses only those.
make_ssh_keys() {
  local key
  for key in key host_key; do ssh-keygen -q -t ed25519 -N '' -f "$1/$key"; done
  echo "test $(<"$1/host_key.pub")" >"$1/known_hosts"
  cat >"$1/ssh_config" <<CONF
IdentityFile "$1/key"
IdentitiesOnly yes
IdentityAgent none
HostKeyAlias test
UserKnownHostsFile "$1/known_hosts"
GlobalKnownHostsFile /dev/null
StrictHostKeyChecking yes
KexAlgorithms curve25519-sha256
CONF
}

# run_sshd FOLDER ADDRESS:PORT HOME LOGIN_SHELL: in the background. The user's own login scripts are
# kept out, and the shell gets each command as a login shell does.
run_sshd() {
  # As root, sshd wants the empty folder that its service would make.
  ((EUID != 0)) || mkdir -p /run/sshd
  "$(command -v sshd)" -D -e -f /dev/null -h "$1/host_key" -o "ListenAddress $2" \
    -o "AuthorizedKeysFile \"$1/key.pub\"" -o 'AuthenticationMethods publickey' -o 'StrictModes no' \
    -o 'LogLevel ERROR' -o 'PidFile none' -o "SetEnv HOME=\"$3\"" -o "ForceCommand exec $4 -c \"\$SSH_ORIGINAL_COMMAND\"" &
}
