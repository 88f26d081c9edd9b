# shellcheck shell=bash
# What every recipe's ensemble.sh shares. It needs `here`, the recipe's folder.

run_ensemble() {
  local folder=${here:?}/../../shared/ensembles file
  if [ -f "$folder/${1:-}.yaml" ]; then
    exec "$here/run.sh" --stop-stage 7 --config "$folder/$1.yaml" "${@:2}"
  fi
  echo "Usage: $0 METHOD [OPTION...]"
  echo
  echo "Adds an ensemble and its student to the experiment. The options are those of run.sh."
  echo
  for file in "$folder"/*.yaml; do
    printf '  %-20s%s\n' "$(basename "$file" .yaml)" "$(sed -n '1s/^# //p' "$file")"
  done
  [[ ${1:-} == -h || ${1:-} == --help ]]
}
