# Most methods, with our defaults: two fifths of the training set, smaller networks and fewer epochs.
#   ./run.sh --config conf/comparison.yaml --exp-dir exp/comparison
corpus: {train_utterances: 500}
model: {width: 128, dilations: [1, 1, 2, 3]}
augmentation: {warp: 1.5, gain: 0.2, frequency_masks: 0}
training: {epochs: 6, average: 2, batch_seconds: 80, learning_rate: 0.008}
tree: {leaves: 400}
decoding:
  beam: 14
  max_active: 3000
  lattice_beam: 6
  lm_scales: [0.5, 0.75, 1, 1.25, 1.5]
  word_penalties: [-1, 0, 1, 2, 3]
lattices: {beam: 11, max_active: 1000, lattice_beam: 4}

trees:
  intersect: {method: intersect, systems: [teacher-1, teacher-2, teacher-3, teacher-4]}
  d1: {method: directed, systems: baseline}
  d2: {method: directed, systems: [baseline, d1]}

ensembles:
  stage-1:
    method: students
    of: [teacher-1, teacher-2, teacher-3, teacher-4]
    size: 2
    members: {combine: product, listed: false}
  unsmoothed:
    method: checkpoints
    of: [teacher-1, teacher-2, teacher-3, teacher-4]
    size: 1
    members: {listed: false}

systems:
  ctc: {tree: monophone, topology: ctc}
  baseline: {training: {epochs: 6}}
  baseline-2: {seed: 9}
  bmmi: {criterion: bmmi, boost: 0.1}
  d1: {tree: d1, seed: 1}
  d2: {tree: d2, seed: 2}

  # sMBR needs a trained model to start from. Its control has as many updates.
  more-mmi: {init: baseline, training: {epochs: 2, average: 1, learning_rate: 0.001}}
  smbr:
    criterion: smbr
    mmi_weight: 0.1
    init: baseline
    training: {epochs: 2, average: 1, learning_rate: 0.001}

  student: {temperature: 1, training: {epochs: 6}}
  sum:
    {criterion: sequence-kl, combine: sum, teachers: [teacher-1, teacher-2, teacher-3, teacher-4]}
  frame: {criterion: frame-kl, teachers: [teacher-1, teacher-2, teacher-3, teacher-4]}
  word:
    criterion: word-kl
    num_hypotheses: 4
    teacher_weight: 0.5
    teachers: [teacher-1, teacher-2, teacher-3, teacher-4]
  intersect:
    criterion: sequence-kl
    combine: product
    tree: intersect
    teachers: [teacher-1, teacher-2, teacher-3, teacher-4]
  stage-2: {criterion: sequence-kl, combine: product, teachers: stage-1}

combinations:
  cnc: {method: cnc, systems: [teacher-1, teacher-2, teacher-3, teacher-4]}
  rover: {method: rover, systems: [teacher-1, teacher-2, teacher-3, teacher-4]}
  log-linear: {method: log-linear, systems: [teacher-1, teacher-2, teacher-3, teacher-4]}
  unsmoothed: {systems: unsmoothed}
  random-3: {systems: [baseline, teacher-1, teacher-2]}
  directed-3: {systems: [baseline, d1, d2]}
