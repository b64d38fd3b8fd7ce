# shellcheck shell=bash
# Bash completion for troth. It takes the commands and options from --help.

_troth() {
  local current=${COMP_WORDS[COMP_CWORD]} commands command='' word choices
  COMPREPLY=()
  case ${COMP_WORDS[COMP_CWORD - 1]} in
    --config)
      compopt -o filenames 2>/dev/null
      mapfile -t COMPREPLY < <(compgen -f -- "$current")
      return
      ;;
    --queue | --reason | --wait) return ;;
  esac

  commands=$("$1" --help 2>/dev/null | sed -n 's/^  \([a-z][a-z-]*\)  .*/\1/p')
  for word in "${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
    if [[ -z $command && -n $word ]] && grep -qxF -- "$word" <<<"$commands"; then command=$word; fi
  done
  if [[ -z $command && $current != -* ]]; then
    choices=$commands
  else
    choices=$("$1" ${command:+"$command"} --help 2>/dev/null | sed -n 's/^  \(-h,\)\?\(--[a-z-]*\).*/\2/p')
  fi
  mapfile -t COMPREPLY < <(compgen -W "$choices" -- "$current")
}

complete -F _troth troth
