#!/usr/bin/env bash
set -euo pipefail

corpus=mgb3
here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)

describe() {
  echo "Distils four TDNN-LSTM teachers into one student, on the English task of MGB-3."
}

fetch_corpus() {
  [ -d "$corpus_dir" ] ||
    fail "MGB-3 is licensed, so it cannot be downloaded; give your copy with --corpus-dir"
}

# shellcheck source=egs/shared/recipe.sh
source "$here/../../shared/recipe.sh"
run_recipe "$@"
