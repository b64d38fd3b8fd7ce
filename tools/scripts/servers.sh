# shellcheck shell=bash
# Sourced by scripts that need PostgreSQL servers and a scratch folder. All go when the script ends.

scratch=$(mktemp -d -t troth.XXXXXX)
server_inputs=()
server_processes=()

# Sets `port`.
start_postgres() {
  local pipe=$scratch/server-${#server_inputs[@]} input
  mkfifo "$pipe.in" "$pipe.out"
  (
    for input in "${server_inputs[@]}"; do exec {input}>&-; done
    exec "$(dirname "${BASH_SOURCE[0]}")/postgres-server" "$@" <"$pipe.in" >"$pipe.out"
  ) &
  server_processes+=("$!")
  exec {input}>"$pipe.in"
  server_inputs+=("$input")
  # shellcheck disable=SC2034
  read -r port _ <"$pipe.out"
}

stop_servers() {
  local input
  trap '' INT TERM
  for input in "${server_inputs[@]}"; do exec {input}>&-; done
  ((${#server_processes[@]} == 0)) || wait "${server_processes[@]}" || true
  rm -rf "$scratch"
}
trap stop_servers EXIT
trap 'exit 130' INT TERM

sql() { psql --no-psqlrc --quiet --tuples-only --no-align "postgresql://postgres@127.0.0.1:$1/postgres" --command "$2"; }
