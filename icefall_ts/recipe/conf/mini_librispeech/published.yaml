# The run of RESULTS.md. The baseline and the student share everything but the criterion.
model: {network: cnn-tdnn, dropout: 0.05}
augmentation: {warp: 3, gain: 0.3, time_masks_per_second: 0}
training:
  epochs: 16
  average: 3
  batch_seconds: 120
  optimizer: muon
  learning_rate: 0.01
  weight_decay: 0.1
decoding:
  beam: 16
  lattice_beam: 7
  lm_scales: [0.5, 0.75, 1, 1.25, 1.5, 1.75]
  word_penalties: [-1, 0, 1, 2, 3, 4]
systems:
  monophone:
    model: {network: tdnn}
    augmentation: {warp: 1.5, gain: 0.2, frequency_masks: 0}
    training: {epochs: 3, batch_seconds: 60, learning_rate: 0.006}
  baseline: {training: {epochs: 32}}
  student: {combine: product, temperature: 2, training: {epochs: 32}}
