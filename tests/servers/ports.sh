# shellcheck shell=bash

# Below the range from which the kernel picks, so that no client takes it while the server is down.
free_port() {
  local candidate
  while candidate=$((10000 + SRANDOM % 20000)); (: <>"/dev/tcp/127.0.0.1/$candidate") 2>/dev/null; do :; done
  echo "$candidate"
}
