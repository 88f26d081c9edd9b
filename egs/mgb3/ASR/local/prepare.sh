#!/usr/bin/env bash
# Gets the corpus, and makes manifests, filterbanks, the lang directory and the language models.
# The options are those of run.sh.
exec "$(dirname "${BASH_SOURCE[0]}")/../run.sh" --stage 0 --stop-stage 1 "$@"
