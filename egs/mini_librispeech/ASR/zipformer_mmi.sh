#!/usr/bin/env bash
# Trees, teachers and their student in icefall's own zipformer_mmi, on Mini LibriSpeech, at a size for a CPU.
set -euo pipefail

corpus=mini_librispeech
here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
defaults=(--size small --set 'corpus.speeds=[0.9,1.0,1.1]')

# shellcheck source=egs/shared/zipformer_mmi.sh
source "$here/../../shared/zipformer_mmi.sh"
run_zipformer_mmi "$@"
