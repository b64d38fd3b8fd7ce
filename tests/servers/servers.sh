# shellcheck shell=bash
# Sourced by scripts that need servers and a scratch folder. All go when the script ends.

scripts=$(realpath "$(dirname "${BASH_SOURCE[0]}")")
scratch=$(mktemp -d -t troth.XXXXXX)
server_inputs=()
server_outputs=()
server_processes=()

# Takes the name of a script in this folder, and its arguments. Sets `port`.
start_server() {
  local pipe=$scratch/server-${#server_inputs[@]} input output
  mkfifo "$pipe.in" "$pipe.out"
  (
    for input in "${server_inputs[@]}"; do exec {input}>&-; done
    exec "$scripts/$1" "${@:2}" <"$pipe.in" >"$pipe.out"
  ) &
  server_processes+=("$!")
  exec {input}>"$pipe.in"
  server_inputs+=("$input")
  exec {output}<"$pipe.out"
  server_outputs+=("$output")
  # shellcheck disable=SC2034
  read -r -u "$output" port _
}

start_postgres() { start_server postgres-server "$@"; }

# Gives a command, such as "crash", to the server that was started first (0), second (1) and so on.
tell_server() {
  local answer
  echo "$2" >&"${server_inputs[$1]}"
  read -r -u "${server_outputs[$1]}" answer
  [[ $answer == ok ]]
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
