# Each method as its paper runs it, on two fifths of the training set, with small, short runs.
#   ./run.sh --config conf/papers.yaml --exp-dir exp/papers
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
  d2: {method: directed, systems: [baseline, d1], alpha: 16}

ensembles:
  single-run: {method: snapshots, of: baseline, size: 8, members: {listed: false}}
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
  baseline: {seeds: 3, training: {epochs: 6, snapshots: 8}}
  d1: {tree: d1, seed: 1}
  d2: {tree: d2, seed: 2}

  # As Weng and Yu train them, from scratch; the first is the control. Their tolerance of 5 frames
  # of 10 ms is about our 2. Their best sMBR has none, and three times the epochs.
  leaky-mmi: {training: {leaky_hmm: 0.1, xent_weight: 0.025, xent_branch: true, tolerance: 2}}
  bmmi:
    criterion: bmmi
    boost: 0.1
    training: {leaky_hmm: 0.1, xent_weight: 0.025, xent_branch: true, tolerance: 2}
  smbr:
    criterion: smbr
    silence_scale: 0.013
    training: {epochs: 18, leaky_hmm: 0.1, xent_weight: 0.025, xent_branch: true, tolerance: 0}
  # Not the paper's: a share of MMI revives the outputs to which sMBR alone gives no gradient.
  smbr-mmi:
    criterion: smbr
    mmi_weight: 0.1
    silence_scale: 0.013
    training: {leaky_hmm: 0.1, xent_weight: 0.025, xent_branch: true, tolerance: 0}

  # Two more epochs for the baseline. The first is the control.
  # Every such refinement has the better on dev of two learning rates, 0.001 and 0.0001.
  more-mmi: {init: baseline, training: {epochs: 2, average: 1, learning_rate: 0.001}}
  more-smbr:
    criterion: smbr
    mmi_weight: 0.1
    init: baseline
    training: {epochs: 2, average: 1, learning_rate: 0.001}
  mpe:
    criterion: lattice-mpe
    init: baseline
    training: {epochs: 2, average: 1, learning_rate: 0.0001}
  mpe-all:
    criterion: lattice-mpe
    pronunciations: all
    init: baseline
    training: {epochs: 2, average: 1, learning_rate: 0.0001}

  student: {seeds: 3, temperature: 1, training: {epochs: 6, snapshots: 8}}
  one-teacher: {seeds: 3, criterion: sequence-kl, teachers: teacher-1}
  sum:
    {criterion: sequence-kl, combine: sum, teachers: [teacher-1, teacher-2, teacher-3, teacher-4]}
  single-run-student: {criterion: sequence-kl, combine: product, teachers: single-run}

  # Word KL as Wong and Gales run it, from a frame-KL student. Its control learns the transcripts.
  frame: {criterion: frame-kl, teachers: [teacher-1, teacher-2, teacher-3, teacher-4]}
  frame-mmi: {init: frame, training: {epochs: 2, average: 1, learning_rate: 0.0001}}
  word:
    criterion: word-kl
    init: frame
    shared_lm: true
    num_hypotheses: 50
    teacher_weight: 0.5
    teachers: [teacher-1, teacher-2, teacher-3, teacher-4]
    training: {epochs: 2, average: 1, learning_rate: 0.0001}

  intersect:
    criterion: sequence-kl
    combine: product
    tree: intersect
    teachers: [teacher-1, teacher-2, teacher-3, teacher-4]
  stage-2: {criterion: sequence-kl, combine: product, teachers: stage-1}

combinations:
  cnc: {method: cnc, systems: [teacher-1, teacher-2, teacher-3, teacher-4]}
  rover: {method: rover, systems: [teacher-1, teacher-2, teacher-3, teacher-4]}
  linear: {method: joint, mixing: linear, systems: [teacher-1, teacher-2, teacher-3, teacher-4]}
  log-linear:
    method: log-linear
    variances: [1e-5, 1e-4, 1e-3, 1e-2]
    systems: [teacher-1, teacher-2, teacher-3, teacher-4]
  log-linear-joint:
    method: log-linear
    search: joint
    variances: [1e-5, 1e-4, 1e-3, 1e-2]
    systems: [teacher-1, teacher-2, teacher-3, teacher-4]
  single-run: {systems: single-run}
  unsmoothed: {systems: unsmoothed}
  random-3: {systems: [baseline, teacher-1, teacher-2]}
  directed-3: {systems: [baseline, d1, d2]}
  common-lattices: {systems: [baseline, d1, d2], lattices_of: baseline}
  both-mpe: {method: cnc, systems: [mpe, mpe-all]}
  adapted:
    method: cross-adaptation
    systems: [d1, baseline]
    confidences: true
    l2_weights: [30, 100, 300]
  self-adapted:
    method: cross-adaptation
    systems: [baseline, baseline]
    confidences: true
    l2_weights: [30, 100, 300]
