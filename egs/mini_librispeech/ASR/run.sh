#!/usr/bin/env bash
set -euo pipefail

corpus=mini_librispeech
here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)

describe() {
  echo "Distils teachers with different trees into one student, on Mini LibriSpeech."
}

fetch_corpus() {
  "$PYTHON" "$here/../../shared/download.py" "$corpus" "$corpus_dir" --url "$1"
}

# shellcheck source=egs/shared/recipe.sh
source "$here/../../shared/recipe.sh"
run_recipe "$@"
