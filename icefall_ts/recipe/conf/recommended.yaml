# For any corpus: four teachers, a baseline and a student, with one network and one budget.
# Dev chooses two settings of the baseline and two of the student, by six short trials of each.
model:
  network: cnn-tdnn
  width: 192
  dilations: [1, 1, 1, 2, 3, 3]
  speaker_embedding: 32
  dropout: 0.05
augmentation: {warp: 3, gain: 0.3, frequency_masks: 2, time_masks_per_second: 0}
training:
  epochs: 16
  average: 3
  batch_seconds: 60
  optimizer: muon
  learning_rate: 0.007
  weight_decay: 0.1
  leaky_hmm: 0.1
  xent_weight: 0.1
  xent_branch: true
decoding:
  beam: 15
  lattice_beam: 7
  lm_scales: [0.75, 1, 1.25, 1.5]
  word_penalties: [0, 1, 2, 3]

systems:
  monophone:
    model: {network: tdnn, speaker_embedding: 0, dilations: [1, 1, 1, 2, 2]}
    augmentation: {warp: 1.5, gain: 0.2, frequency_masks: 0}
    training: {epochs: 6, learning_rate: 0.006, leaky_hmm: 0, xent_weight: 0, xent_branch: false}

  baseline:
    trials:
      training: {learning_rate: [0.0035, 0.007, 0.014], xent_weight: [0.1, 0.3]}

  # Its teachers regularise it, so it needs little else.
  student:
    trials: {temperature: [1, 1.5, 2], teacher_weight: [0.5, 0.8]}
    combine: product
    balanced: true
    copies: -1
    model: {dropout: 0}
    training: {weight_decay: 0.05, l2_weight: 0, leaky_hmm: 0, xent_weight: 0, xent_branch: false}
