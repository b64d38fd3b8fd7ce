# shellcheck shell=bash
# Sourced by the checks that need newer programs than Debian has. Installs them from conda-forge.

# Under root the servers run as "nobody", who cannot enter root's home.
conda_home=${XDG_CACHE_HOME:-${HOME:-}/.cache}/troth/conda
((EUID != 0)) || conda_home=/var/cache/troth/conda

require_micromamba() {
  command -v micromamba >/dev/null && return
  echo "This check needs micromamba, which installs newer servers and compilers from conda-forge." >&2
  echo "Install it as its manual says, and put it on PATH. Plain tools/check does not need it." >&2
  return 1
}

# Prints the prefix that has those packages, such as "postgresql=18". They are installed once.
from_conda_forge() {
  local prefix
  prefix=$conda_home/${1//=/-}-$(cksum <<<"$*" | cut -d ' ' -f 1)
  if [[ ! -e $prefix/complete ]]; then
    require_micromamba || return
    echo "Installing $*" >&2
    rm -rf "$prefix"
    (umask 022 && micromamba create --quiet --yes --prefix "$prefix" --override-channels --channel conda-forge "$@" >&2) || return
    touch "$prefix/complete"
  fi
  echo "$prefix"
}
