# The settings of `icefall-ts demo`, to copy and change. `./run.sh --show-settings` prints all.
seed: 1
topology: chain
