#!/usr/bin/env bash
set -euo pipefail

corpus=an4
here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
default_stop_stage=7

describe() {
  echo "Distils four teachers with different trees into one student, on CMU's AN4."
}

fetch_corpus() {
  "$PYTHON" "$here/local/download.py" \
    "${1:-https://github.com/cmusphinx/an4/archive/HEAD.tar.gz}" "$corpus_dir"
}

# shellcheck source=egs/shared/recipe.sh
source "$here/../../shared/recipe.sh"
run_recipe "$@"
