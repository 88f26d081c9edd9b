# Adds stock LF-MMI, by icefall's own compiler and loss, beside our LF-MMI on the same graphs.
# The two share their network, their seed and the top-level `training`.
# It needs k2, and icefall on the import path or in ICEFALL_ROOT.
systems:
  ctc: {tree: monophone, topology: ctc, training: {leaky_hmm: 0, xent_weight: 0}}
  stock: {criterion: icefall-mmi}
