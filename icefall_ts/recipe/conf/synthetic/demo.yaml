# The demo: ten minutes of training speech, and half an hour each of dev and test.
# The baseline and the student share everything but the criterion, and each has three seeds.
seeds: 3
corpus: {train_utterances: 240, test_utterances: 800}
model: {network: cnn-tdnn, width: 96, dilations: [1, 1, 2, 2], dropout: 0.05}
augmentation: {frequency_masks: 1, time_masks_per_second: 0}
training:
  epochs: 45
  optimizer: muon
  learning_rate: 0.01
  weight_decay: 0.1
  leaky_hmm: 0.1
  xent_weight: 0.1
  dev_utterances: 50  # For the learning curves. Dev is three times as long as the training set.
decoding:
  beam: 14
  lattice_beam: 5
  lm_scales: [1]  # All words are as likely, so the word penalty does the work of both.
  word_penalties: [-3, -2, -1, 0, 1, 2, 3]
systems:
  monophone: {training: {epochs: 12}}
  # On dev, the leak and the cross-entropy help LF-MMI and harm the student.
  student: {combine: product, temperature: 2, training: {leaky_hmm: 0, xent_weight: 0}}
