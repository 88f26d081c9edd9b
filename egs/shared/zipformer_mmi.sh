# shellcheck shell=bash
# What every recipe's zipformer_mmi.sh shares. That sets `corpus`, `here` and `defaults`, sources
# this file, and calls `run_zipformer_mmi "$@"`. Stage 0 is that of its run.sh.

: "${corpus:?}" "${here:?}"

run_zipformer_mmi() {
  local stage=0 stop_stage=8 corpus_dir=$here/download/$corpus options=()
  if [ -z "${PYTHON:-}" ]; then
    PYTHON=$here/../../../.venv-k2/bin/python
    [[ -x $PYTHON && -z ${VIRTUAL_ENV:-} ]] || PYTHON=python3
  fi
  export PYTHON
  local driver=$here/../../shared/zipformer_mmi.py

  while [ $# -gt 0 ]; do
    case $1 in
      -h | --help)
        echo "$0: stage 0 gets the corpus, and the others are those of:"
        exec "$PYTHON" "$driver" --help ;;
      --stage=* | --stop-stage=* | --corpus-dir=*)
        set -- "${1%%=*}" "${1#*=}" "${@:2}"
        continue ;;
      --stage) stage=${2:?--stage needs a number} && shift ;;
      --stop-stage) stop_stage=${2:?--stop-stage needs a number} && shift ;;
      --corpus-dir) corpus_dir=${2:?--corpus-dir needs a folder} && shift ;;
      *) options+=("$1") ;;
    esac
    shift
  done

  if [ "$stage" = 0 ]; then
    "$here/run.sh" --stop-stage 0 --corpus-dir "$corpus_dir"
    stage=1
  fi
  if [ "$stop_stage" != 0 ]; then
    "$PYTHON" "$driver" "$corpus" \
      --corpus-dir "$corpus_dir" \
      --exp-dir "$here/exp/zipformer_mmi" \
      --stage "$stage" \
      --stop-stage "$stop_stage" \
      "${defaults[@]}" \
      ${options[@]+"${options[@]}"}
  fi
}
