# Wong, Gales and Wang (2019), section V, on MGB-3. `./run.sh --show-settings` prints all settings.
# The paper's trigram was trained on the challenge's subtitles: give them as lm.texts, or a
# finished model as lm.arpa.
corpus: {test_set: dev17b, annotation_id: transcript_align, hours: 275}
lm: {order: 3}
features: {bins: 40}
tree: {context: left-biphone, leaves: 3600, forest_size: 4}
model: {network: tdnn-lstm, width: 600, blocks: [2, 2, 2], cells: 512, projection: 128, dropout: 0.05}
decoding: {beam: 15, max_active: 7000, lattice_beam: 8, mbr: true}

# The paper does not give these. They are starting points, and have not been tuned on this corpus.
training:
  epochs: 8
  average: 3  # So the teachers are smoothed; `./ensemble.sh unsmoothed` takes their last epochs.
  batch_seconds: 400
  learning_rate: 0.001
  schedule: exponential
  weight_decay: 0.01
  leaky_hmm: 1.0e-5
  tensorboard: true
systems:
  monophone:
    model: {network: tdnn, width: 384, dilations: [1, 1, 1, 2, 3, 3]}
    training: {epochs: 2, average: 1, learning_rate: 0.003}
lang: {phone_lm_order: 4, phone_lm_min_count: 300}
