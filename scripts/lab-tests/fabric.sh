#!/usr/bin/env bash
# The tests of kairos-rdma and of the client library, on SoftRoCE in one guest.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/../.."

if [[ ${1:-} != --guest ]]; then
  # Selecting the workspace gives the binaries that `cargo test --workspace` has already built.
  built=$(cargo test --quiet --workspace --lib --test fabric --test client --no-run \
    --message-format json-render-diagnostics | sed -n 's/.*"executable":"\([^"]*\)".*/\1/p')
  binaries=()
  for name in kairos_rdma fabric client; do
    binaries+=("$(grep "/$name-[0-9a-f]*$" <<<"$built")")
  done
  exec scripts/lab.sh -m 2048 -t 900 \
    "bash scripts/lab-tests/fabric.sh --guest $(printf '%q ' "${binaries[@]}")"
fi

unit=$2 fabric=$3 client=$4

# passes COMMAND...: a filter that matches no test, or a case that is skipped, is a failure.
passes() {
  "$@" 2>&1 | tee "$TMPDIR/output"
  grep -q '^test result: ok. [1-9]' "$TMPDIR/output"
  ! grep -q 'skipped on verbs' "$TMPDIR/output"
}

export KAIROS_TEST_VERBS=1
passes "$unit" verbs::channel
passes "$unit" on_verbs
passes "$fabric" verbs
# An emulated device is slow for these, so they do not share the guest with another test.
large=(
  a_get_is_one_read_if_the_address_is_remembered each_limit_is_named_and_nothing_is_written
  a_transaction_of_nearly_the_most_bytes_commits
)
passes "$client" "${large[@]/#/--skip=}"
passes "$client" --test-threads 1 "${large[@]}"
