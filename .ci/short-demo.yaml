# Every stage of the demo, with too little training to recognise well.
corpus: {train_utterances: 100, test_utterances: 6}
model: {width: 32, dilations: [1]}
training: {epochs: 2, average: 1, batch_seconds: 15, learning_rate: 0.01}
tree: {leaves: 110, min_count: 2}
decoding: {beam: 10, lattice_beam: 2, lm_scales: [1], word_penalties: [0]}
systems:
  monophone: {model: {width: 32}, training: {epochs: 3}}
