# shellcheck shell=bash
# Writes what a person typed as a TOML value. Source this file.

# toml_string TEXT: prints a string that reads back as exactly that text.
toml_string() {
  local LC_ALL=C index character text=''
  for ((index = 0; index < ${#1}; index++)); do
    character=${1:index:1}
    case $character in
      \\ | \") character=\\$character ;;
      [[:cntrl:]]) printf -v character '\\u%04X' "'$character" ;;
    esac
    text+=$character
  done
  printf '"%s"\n' "$text"
}

# toml_value TEXT: a well-formed whole number, boolean, string in double quotes, or list of those
# is TOML already. Anything else is text.
toml_value() {
  local LC_ALL=C number='0|[1-9][0-9]{0,17}|0x[0-9a-fA-F]{1,15}' gap=$'[ \t\n]*'
  local string='"([^"\[:cntrl:]]|\\["\btnfr]|\\u([0-9a-cA-CefEF][0-9a-fA-F]|[dD][0-7])[0-9a-fA-F]{2})*"'
  local item="($number|$string|'[^'[:cntrl:]]*')"
  local list="\\[$gap($item$gap,$gap)*($item$gap)?]"
  if [[ $1 =~ ^($number|true|false|$string|$list)$ ]]; then printf '%s\n' "$1"; else toml_string "$1"; fi
}

# is_utf8 TEXT: a TOML file can hold nothing else.
is_utf8() {
  printf %s "$1" | iconv -f UTF-8 -t UTF-16 &>/dev/null
}
