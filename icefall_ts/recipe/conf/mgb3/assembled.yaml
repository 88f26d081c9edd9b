# The recipe at a size for one CPU, for the shows that local/assemble_shows.py makes from AN4.
corpus: {hours: 0.4, dev_shows: 2}
lang: {phone_lm_order: 2, phone_lm_min_count: 1}
tree: {leaves: 200}
model: {width: 96, blocks: [2, 2], cells: 64, projection: 32}
training: {epochs: 4, average: 2, batch_seconds: 30, learning_rate: 0.005}
decoding: {beam: 12, lattice_beam: 4}
systems:
  monophone:
    model: {width: 96, dilations: [1, 1, 2]}
    training: {epochs: 4, learning_rate: 0.005}
