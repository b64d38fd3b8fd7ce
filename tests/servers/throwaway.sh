# shellcheck shell=bash
# Sourced by each script that runs a throwaway server. Such a script prints "PORT FOLDER" once the server
# is up. It then runs one command for each line of its input, and answers "ok" or "failed". When the
# input ends, or at a signal, it stops the server and removes the folder. So the server cannot outlive
# whoever started the script, however that process ends.
#
# The script defines do_start, do_crash, and a do_NAME for each other command, and then calls `serve`.

set -euo pipefail
# shellcheck source=tests/servers/ports.sh
source "$(dirname "${BASH_SOURCE[0]}")/ports.sh"
cd /

# Servers refuse to run as root.
as_owner=()
((EUID != 0)) || as_owner=(setpriv --reuid=nobody --regid=nogroup --clear-groups)

folder=$(mktemp -d -t troth-server.XXXXXX)
if ((EUID == 0)); then
  chown nobody "$folder"
  if ! "${as_owner[@]}" test -w "$folder"; then
    rmdir "$folder"
    folder=$(mktemp -d -p /tmp troth-server.XXXXXX)
    chown nobody "$folder"
  fi
fi

clean_up() {
  trap '' INT TERM HUP PIPE
  do_crash >/dev/null 2>&1 || true
  rm -rf "$folder"
}
trap clean_up EXIT
trap 'exit 1' INT TERM HUP PIPE

serve() {
  local attempt words
  for attempt in 1 2 3; do
    port=$(free_port)
    do_start >>"$folder/script.log" 2>&1 </dev/null && break
    if ((attempt == 3)); then
      tail -n 20 "$folder"/*.log >&2
      exit 1
    fi
  done
  echo "$port $folder"
  while read -r -a words; do
    if "do_${words[0]}" "${words[@]:1}" >>"$folder/script.log" 2>&1 </dev/null; then echo ok; else echo failed; fi
  done
}
