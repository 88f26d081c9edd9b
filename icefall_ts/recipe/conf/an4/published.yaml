# The main settings of the AN4 recipe, to change. `./run.sh --show-settings` prints them all.
seed: 1
topology: chain
corpus: {dev_speakers: 10}
features: {bins: 40, subtract_mean: speaker}
lang: {phone_lm_order: 1}
tree: {context: left-biphone, leaves: 260, forest_size: 4, n_best: 5}
model: {network: cnn-tdnn, width: 128, dilations: [1, 2, 3, 4], dropout: 0.15}
augmentation: {stretch: 0.15, warp: 1.5, frequency_masks: 1, time_masks_per_second: 0}
training:
  epochs: 24
  average: 5
  batch_seconds: 40
  learning_rate: 0.007
  weight_decay: 0.1
  xent_weight: 0.1
  tolerance: 2
decoding:
  lm_scales: [1, 1.5, 2, 2.5, 3, 4]
  word_penalties: [-2, 0, 2]
systems:
  student: {combine: product}
