#!/usr/bin/env bash
# Trees, teachers and their student in icefall's own zipformer_mmi, on the English task of MGB-3.
set -euo pipefail

corpus=mgb3
here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
defaults=(--config "$here/conf/default.yaml" --num-leaves 3600)

# shellcheck source=egs/shared/zipformer_mmi.sh
source "$here/../../shared/zipformer_mmi.sh"
run_zipformer_mmi "$@"
