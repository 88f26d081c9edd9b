#!/usr/bin/env bash
set -euo pipefail

corpus=ami
here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)

describe() {
  echo "Distils four TDNN-LSTM teachers into one student, on AMI's headset recordings."
}

fetch_corpus() {
  "$PYTHON" "$here/../../shared/download.py" "$corpus" "$corpus_dir" --url "$1"
}

# shellcheck source=egs/shared/recipe.sh
source "$here/../../shared/recipe.sh"
run_recipe "$@"
