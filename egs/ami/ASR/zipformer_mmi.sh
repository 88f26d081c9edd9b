#!/usr/bin/env bash
# Trees, teachers and their student in icefall's own zipformer_mmi, on AMI's headset recordings.
set -euo pipefail

corpus=ami
here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
defaults=(--config "$here/conf/default.yaml" --num-leaves 2000)

# shellcheck source=egs/shared/zipformer_mmi.sh
source "$here/../../shared/zipformer_mmi.sh"
run_zipformer_mmi "$@"
