# icefall_ts settings, version 1
seed: 1
topology: chain
aligner: monophone
corpus:
  dev_speakers: 10
  train_utterances: 0
  test_utterances: 0
  letter_case: keep
  speeds: [1.0]
  segments: ''
  stm: ''
  glm: ''
  excerpts: false
  train_set: ''
  dev_set: ''
  test_set: ''
  dev_shows: 4
  annotation_id: transcript_align
  test_annotation_id: ''
  hours: 0.0
  max_pmer: 1000000000.0
  min_awd: 0.165
  max_awd: 0.66
features: {bins: 40, subtract_mean: speaker}
lang: {lexicon: corpus, missing_words: unknown, max_unknown: 0.2, phone_lm_order: 2, phone_lm_min_count: 1,
  silence_probability: 0.5}
lm:
  arpa: corpus
  rescoring: ''
  texts: []
  order: 3
  rescoring_order: 4
  prune: 0.0
tree:
  method: greedy
  topology: auto
  context: left-biphone
  statistics: viterbi
  questions: ''
  leaves: 200
  min_count: 20
  min_gain: 0.0
  forest_size: 4
  n_best: 5
  seed: 0
  systems: []
  alpha: 1.0
model:
  network: tdnn
  options: {}
  width: 128
  dilations: [1, 1, 1, 2, 2]
  dropout: 0.15
  blocks: [2, 2, 2]
  cells: 512
  projection: 128
  layers: 4
  splice: 7
  activation: relu
  bottleneck: 0
  components: 4
augmentation: {stretch: 0.15, shift: 1.5, warp: 1.5, gain: 0.2, frequency_masks: 2, frequency_mask_bins: 6,
  time_masks_per_second: 1.0, time_mask_frames: 6}
training: {epochs: 11, average: 5, batch_seconds: 40.0, learning_rate: 0.004, schedule: linear, weight_decay: 0.05,
  leaky_hmm: 0.0, xent_weight: 0.0, l2_weight: 5.0e-05, tolerance: 2, precision: auto, tensorboard: false,
  optimizer: adamw}
decoding:
  beam: 18.0
  max_active: 5000
  lattice_beam: 8.0
  acoustic_scale: 1.0
  mbr: false
  lm_scales: [0.25, 0.5, 0.75, 1.0, 1.25, 1.5]
  word_penalties: [-2.0, -1.0, 0.0, 1.0, 2.0]
  posterior_scales: [0.25, 0.5, 1.0]
lattices: {beam: 14.0, max_active: 3000, lattice_beam: 6.0}
trees:
  greedy: {}
  random: {method: random-forest}
systems:
  monophone:
    criterion: mmi
    tree: monophone
    topology: auto
    seed: 0
    init: ''
    listed: true
    acoustic_scale: 1.0
    graph_scale: 1.0
    teachers: []
    model: {width: 96}
    training: {epochs: 10, average: 1}
  teacher-1:
    criterion: mmi
    tree: random-1
    topology: auto
    seed: 1
    init: ''
    listed: true
    acoustic_scale: 1.0
    graph_scale: 1.0
    teachers: []
  teacher-2:
    criterion: mmi
    tree: random-2
    topology: auto
    seed: 2
    init: ''
    listed: true
    acoustic_scale: 1.0
    graph_scale: 1.0
    teachers: []
  teacher-3:
    criterion: mmi
    tree: random-3
    topology: auto
    seed: 3
    init: ''
    listed: true
    acoustic_scale: 1.0
    graph_scale: 1.0
    teachers: []
  teacher-4:
    criterion: mmi
    tree: random-4
    topology: auto
    seed: 4
    init: ''
    listed: true
    acoustic_scale: 1.0
    graph_scale: 1.0
    teachers: []
  baseline:
    criterion: mmi
    tree: greedy
    topology: auto
    seed: 0
    init: ''
    listed: true
    acoustic_scale: 1.0
    graph_scale: 1.0
    teachers: []
  student:
    criterion: sequence-kl
    tree: greedy
    topology: auto
    seed: 0
    init: ''
    listed: true
    acoustic_scale: 1.0
    graph_scale: 1.0
    teachers: [teacher-1, teacher-2, teacher-3, teacher-4]
    weights: []
    combine: sum
    teacher_weight: 1.0
    temperature: 1.0
combinations:
  joint:
    method: joint
    systems: [teacher-1, teacher-2, teacher-3, teacher-4]
    weights: []
    criterion: likelihood
    variance: 0.001
    stiffness: 1000.0
  ensemble:
    method: mbr
    systems: [teacher-1, teacher-2, teacher-3, teacher-4]
    weights: []
    criterion: likelihood
    variance: 0.001
    stiffness: 1000.0
