# shellcheck shell=bash
# What every recipe's run.sh shares. A run.sh sets `corpus` and `here`, defines `describe` and
# `fetch_corpus URL` (stage 0), sources this file, and calls `run_recipe "$@"`. It may also set
# `default_stop_stage`.

: "${corpus:?}" "${here:?}" "${default_stop_stage:=8}"

usage() {
  cat <<END
Usage: $0 [--stage N] [--stop-stage N] [OPTION...]

$(describe)

  --stage N, --stop-stage N   0 gets the corpus, 1 to 7 are those of 'icefall-ts run --help', and
                              8 exports a system to EXP_DIR/export (default: 0 to $default_stop_stage)
  --corpus-dir DIR            where the corpus lies (default: download/$corpus)
  --dl-dir DIR                the same as --corpus-dir DIR/$corpus
  --exp-dir DIR               where to work (default: exp/$corpus)
  --export NAME               the system that stage 8 exports (default: student)
  --network NAME              tdnn, tdnn-lstm, or your own as package.module:Class
  --world-size N              train on N processes under torchrun; with --device cuda, N GPUs
  --url URL                   a mirror for stage 0

Other options go to 'icefall-ts run', after --config conf/default.yaml. For a row by icefall's
own LF-MMI, add --config stock.
END
}

fail() {
  echo "$0: error: $1" >&2
  exit 1
}

parse_options() {
  stage=0 stop_stage='' world_size=1 url='' network='' export=student options=() whole_run=true
  corpus_dir=$here/download/$corpus exp_dir=$here/exp/$corpus
  local name number dl_dir
  while [ $# -gt 0 ]; do
    case ${1%%=*} in
      -h | --help) usage && exit ;;
      --stage | --stop-stage | --corpus-dir | --dl-dir | --exp-dir | --export | --network \
        | --world-size | --url)
        [[ $1 != *=* ]] || set -- "${1%%=*}" "${1#*=}" "${@:2}"
        [ $# -ge 2 ] || fail "$1 needs a value"
        [ "$1" != --export ] || export_asked=true
        name=${1#--}
        printf -v "${name//-/_}" %s "$2"
        [ "$1" != --dl-dir ] || corpus_dir=$dl_dir/$corpus
        shift 2
        continue ;;
      --show-settings) showing=true ;;
      --systems) whole_run=false ;;
    esac
    options+=("$1")
    shift
  done
  # Asking for the export, by its stage or by a system, is reason enough to reach it.
  [[ $stage != 8 && -z $export_asked ]] || default_stop_stage=8
  stop_stage=${stop_stage:-$default_stop_stage}
  for number in "$stage" "$stop_stage" "$world_size"; do
    [[ $number =~ ^-?(0|[1-9][0-9]*)$ ]] || fail "expected a whole number, not '$number'"
  done
  ((stage <= stop_stage && stage <= 8)) || fail "no stage lies from $stage to $stop_stage"
  [ -z "$network" ] || options+=(--set "model.network=$network")
  [ -z "${showing:-}" ] || stage=1 stop_stage=1
}

wants() {
  [ "$stage" -le "$2" ] && [ "$stop_stage" -ge "$1" ]
}

run_recipe() {
  local export_asked='' showing='' launcher=()
  parse_options "$@"
  if [ -z "${PYTHON:-}" ]; then
    PYTHON=$here/../../../.venv/bin/python
    [[ -x $PYTHON && -z ${VIRTUAL_ENV:-} ]] || PYTHON=python3
  fi
  [ "$world_size" -le 1 ] || launcher=(-m torch.distributed.run --nproc_per_node "$world_size")

  if wants 0 0; then
    fetch_corpus "$url"
  fi
  if wants 1 7; then
    "$PYTHON" ${launcher[@]+"${launcher[@]}"} -m icefall_ts run "$corpus" \
      --corpus-dir "$corpus_dir" \
      --exp-dir "$exp_dir" \
      --config "$here/conf/default.yaml" \
      --stage "$stage" \
      --stop-stage "$stop_stage" \
      ${options[@]+"${options[@]}"}
  fi
  # With --systems, there may be no student to export.
  if wants 8 8 && { $whole_run || [ -n "$export_asked" ]; }; then
    "$PYTHON" -m icefall_ts export "$exp_dir" "$exp_dir/export/$export" --system "$export" \
      --network "$network"
  fi
}
