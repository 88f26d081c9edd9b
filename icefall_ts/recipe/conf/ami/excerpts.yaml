# Every stage within minutes, on a few excerpts of meetings. It checks the recipe, and no more:
# there is too little speech to learn from.
corpus: {excerpts: true}
lang: {max_unknown: 0.6, phone_lm_order: 2, phone_lm_min_count: 1}
tree: {leaves: 120, min_count: 5}
model: {width: 64, blocks: [2, 1], cells: 32, projection: 16}
training: {epochs: 3, batch_seconds: 20, learning_rate: 0.005}
decoding: {beam: 10, max_active: 1000, lattice_beam: 3}
systems:
  monophone:
    model: {width: 64, dilations: [1, 1]}
    training: {epochs: 4, learning_rate: 0.005}
