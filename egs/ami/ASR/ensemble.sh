#!/usr/bin/env bash
set -euo pipefail

here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
# shellcheck source=egs/shared/ensemble.sh
source "$here/../../shared/ensemble.sh"
run_ensemble "$@"
