# shellcheck shell=bash
# shellcheck disable=SC2154,SC2120
# Sourced after servers.sh by the scripts that run `bank` on two servers and a queue.

bank_process=
trap 'kill_bank; stop_servers' EXIT

# Sets `a` and `b` to the ports, moves to the scratch folder, and writes troth.toml there. Takes server settings.
start_bank_servers() {
  start_postgres "$@"
  a=$port
  start_postgres "$@"
  b=$port
  cd "$scratch" || exit
  : >committed
  cat >troth.toml <<END
name = "bank"

[journal]
path = "journal"

[resources.a]
type = "postgres"
url = "postgresql://postgres@127.0.0.1:$a/postgres"

[resources.b]
type = "postgres"
url = "postgresql://postgres@127.0.0.1:$b/postgres"

[resources.events]
type = "queue"
path = "events"
END
}

start_bank() {
  bank --config troth.toml --clients "$1" --seconds 1000000 >>committed 2>>bank.log &
  bank_process=$!
}

await_commits() {
  while (($(wc -l <committed) < $1)); do
    kill -0 "$bank_process"
    sleep 0.1
  done
}

# Leaves the process stopped, with a branch prepared on server a.
stop_in_mid_commit() {
  while kill -STOP "$bank_process" && sleep 0.1 && (($(sql "$a" 'SELECT count(*) FROM pg_prepared_xacts') == 0)); do
    kill -CONT "$bank_process"
    sleep 0.05
  done
}

kill_bank() {
  [[ -n $bank_process ]] || return 0
  kill -KILL "$bank_process" 2>/dev/null || true
  wait "$bank_process" 2>/dev/null || true
  bank_process=
}

audit_bank() {
  sql "$a" 'SELECT id FROM transfers' | sort >on-a
  sql "$b" 'SELECT id FROM transfers' | sort >on-b
  bank --config troth.toml --drain | cut -d ' ' -f 2 | sort >in-queue
  printf '%-9s %s ids\n' "server a" "$(wc -l <on-a)" "server b" "$(wc -l <on-b)" queue "$(wc -l <in-queue)"
  local lost prepared
  lost=$(cut -d ' ' -f 2 committed | sort | comm -23 - on-a)
  prepared=$(sql "$a" 'TABLE pg_prepared_xacts')$(sql "$b" 'TABLE pg_prepared_xacts')
  if ! cmp on-a on-b || ! cmp on-a in-queue || [[ -n $lost$prepared ]]; then
    echo "The audit failed." >&2
    return 1
  fi
  echo "The same ids are in all three places, with every transfer that was reported."
}
