#!/usr/bin/env bash
# Aligns with a flat-start monophone model, and grows the greedy tree and the random forest.
# The options are those of run.sh, such as --set tree.leaves=1000 --set tree.context=triphone.
exec "$(dirname "${BASH_SOURCE[0]}")/../run.sh" --stage 2 --stop-stage 3 "$@"
