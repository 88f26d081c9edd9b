#!/usr/bin/env bash
set -euo pipefail

usage() {
  cat <<END
Usage: $0 [--stage N] [--stop-stage N] [--dl-dir DIR] [--exp-dir DIR] [--url URL] [OPTION...]

Distils four teachers with different trees into one student, on CMU's AN4.

Stage 0 downloads the corpus to DL_DIR/an4, unless it is there. Stages 1 to 7, and the further
options, are those of 'icefall-ts run --help'. The settings are in conf/default.yaml.
END
}

here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
stage=0
stop_stage=7
dl_dir=$here/download
exp_dir=$here/exp/an4
url=https://github.com/cmusphinx/an4/archive/HEAD.tar.gz
options=()

fail() {
  echo "$0: error: $1" >&2
  exit 1
}

while [ $# -gt 0 ]; do
  case $1 in
    -h | --help) usage && exit ;;
    --stage=* | --stop-stage=* | --dl-dir=* | --exp-dir=* | --url=*)
      set -- "${1%%=*}" "${1#*=}" "${@:2}" ;;
    --stage | --stop-stage | --dl-dir | --exp-dir | --url)
      [ $# -ge 2 ] || fail "$1 needs a value"
      name=${1#--}
      printf -v "${name//-/_}" %s "$2"
      shift 2 ;;
    *) options+=("$1") && shift ;;
  esac
done
for number in "$stage" "$stop_stage"; do
  [[ $number =~ ^-?[0-9]+$ ]] || fail "a stage is a whole number, not '$number'"
done
[ "$stage" -le "$stop_stage" ] || fail "no stage lies from $stage to $stop_stage"

if [ -z "${PYTHON:-}" ]; then
  PYTHON=$here/../../../.venv/bin/python
  [ -x "$PYTHON" ] && [ -z "${VIRTUAL_ENV:-}" ] || PYTHON=python3
fi

if [ "$stage" -le 0 ] && [ "$stop_stage" -ge 0 ]; then
  "$PYTHON" "$here/local/download.py" "$url" "$dl_dir/an4"
fi

if [ "$stop_stage" -ge 1 ]; then
  exec "$PYTHON" -m icefall_ts run an4 \
    --corpus-dir "$dl_dir/an4" \
    --exp-dir "$exp_dir" \
    --config "$here/conf/default.yaml" \
    --stage "$stage" \
    --stop-stage "$stop_stage" \
    ${options[@]+"${options[@]}"}
fi
