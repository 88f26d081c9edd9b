# Every model, tree, ensemble and combination, and every criterion but CTC's and icefall's:
#   ./run.sh --config conf/papers.yaml --exp-dir exp/papers
# It shows that they run, and is too small to rank them. The systems are plainer than the recipe's:
# a TDNN, and the corpus's own phones without word positions.
lang: {phone_lm_order: 2, lexicon: download/an4/etc/an4.dic}
model: {network: tdnn, width: 96, dilations: [1, 1, 2, 2], dropout: 0.1}
augmentation: {frequency_masks: 0, time_masks_per_second: 0}
training: {epochs: 8, average: 3, learning_rate: 0.006, weight_decay: 0.05, xent_weight: 0}
tree: {leaves: 200, forest_size: 3}
decoding: {beam: 15, lattice_beam: 6, lm_scales: [0.5, 1, 1.5, 2, 3], word_penalties: [-2, 0, 2]}

trees:
  intersect: {method: intersect, systems: [teacher-1, teacher-2, teacher-3]}
  d1: {method: directed, systems: baseline}
  d2: {method: directed, systems: [baseline, d1], alpha: 16}
  phonetic: {statistics: soft, questions: conf/questions.txt}
  triphone: {context: triphone, topology: three-state, leaves: 300}

ensembles:
  seeds: {method: seeds, of: baseline, size: 2}
  one-run: {method: checkpoints, of: baseline, size: 3, members: {listed: false}}
  last-epoch: {method: snapshots, of: baseline, size: 3, members: {listed: false}}
  unsmoothed:
    {method: checkpoints, of: [teacher-1, teacher-2, teacher-3], size: 1, members: {listed: false}}
  stage-1: {method: students, of: [teacher-1, teacher-2], size: 2}

systems:
  monophone:
    model: {dilations: [1, 1, 2, 2]}
    training: {epochs: 6, average: 1, learning_rate: 0.006}
  teacher-4: null
  baseline: {training: {snapshots: 3}}

  # Other topologies and trees.
  ctc: {tree: monophone, topology: ctc}
  monophone-3: {tree: monophone, topology: three-state, training: {epochs: 5}, listed: false}
  triphone: {tree: triphone}
  phonetic: {tree: phonetic}
  d1: {tree: d1, seed: 1}
  d2: {tree: d2, seed: 2}

  # Students from random weights.
  student: {combine: sum, teachers: [teacher-1, teacher-2, teacher-3]}
  product: {criterion: sequence-kl, combine: product, teachers: [teacher-1, teacher-2, teacher-3]}
  intersect: {criterion: sequence-kl, tree: intersect, teachers: [teacher-1, teacher-2, teacher-3]}
  frame: {criterion: frame-kl, teachers: [teacher-1, teacher-2, teacher-3]}
  stage-2: {criterion: sequence-kl, teachers: stage-1}
  mixed:
    criterion: sequence-kl
    teachers: [teacher-1, teacher-2, teacher-3]
    augmentation: {mix: 0.5, splice: 0.5, splice_seconds: 1, severity: 1.5, speed: 0.1}

  # From random weights as Weng and Yu train them. The first is the control.
  leaky-mmi: {training: {leaky_hmm: 0.1, xent_weight: 0.025, xent_branch: true}}
  bmmi: {criterion: bmmi, training: {leaky_hmm: 0.1, xent_weight: 0.025, xent_branch: true}}
  smbr:
    criterion: smbr
    silence_scale: 0.013
    training: {epochs: 24, leaky_hmm: 0.1, xent_weight: 0.025, xent_branch: true, tolerance: 0}

  # Two more epochs for the baseline, under each criterion. The first is the control.
  more-mmi: {init: baseline, training: {epochs: 2, average: 1, learning_rate: 0.001}}
  more-smbr:
    criterion: smbr
    mmi_weight: 0.1
    init: baseline
    training: {epochs: 2, average: 1, learning_rate: 0.001}
  word-uniform:
    criterion: word-kl
    teachers: [teacher-1, teacher-2]
    init: baseline
    training: {epochs: 2, average: 1, learning_rate: 0.001}
  baseline-mbr: {criterion: none, init: baseline, decoding: {mbr: true}}

  # Word KL as Wong and Gales run it: from the frame-KL student, with one unigram on both sides.
  word-n-best:
    criterion: word-kl
    shared_lm: true
    num_hypotheses: 50
    teacher_weight: 0.5
    teachers: [teacher-1, teacher-2]
    init: frame
    training: {epochs: 2, average: 1, learning_rate: 0.001}
  word-samples:
    criterion: word-kl
    hypotheses: samples
    shared_lm: true
    normalise: lm
    teacher_weight: 0.5
    teachers: [teacher-1, teacher-2]
    init: frame
    training: {epochs: 2, average: 1, learning_rate: 0.001}

  # The feed-forward hybrid, and two epochs on its lattices under each criterion.
  hybrid:
    criterion: cross-entropy
    model: {network: feed-forward, width: 192, layers: 4, splice: 9, bottleneck: 26}
    decoding: {acoustic_scale: 0.5}
  hybrid-mmi:
    criterion: lattice-mmi
    init: hybrid
    acoustic_scale: 0.5
    training: {epochs: 2, average: 1, learning_rate: 0.0003}
  hybrid-smbr:
    criterion: lattice-smbr
    init: hybrid
    acoustic_scale: 0.5
    training: {epochs: 2, average: 1, learning_rate: 0.0003}
  hybrid-mpe:
    criterion: lattice-mpe
    init: hybrid
    acoustic_scale: 0.5
    training: {epochs: 2, average: 1, learning_rate: 0.0003}
  hybrid-mpe-all:
    criterion: lattice-mpe
    pronunciations: all
    init: hybrid
    acoustic_scale: 0.5
    training: {epochs: 2, average: 1, learning_rate: 0.0003}
  hybrid-state-kl:
    criterion: lattice-kl
    teachers: [teacher-1, teacher-2, teacher-3]
    init: hybrid
    acoustic_scale: 0.5
    training: {epochs: 2, average: 1, learning_rate: 0.0003}
  hybrid-arc-kl:
    criterion: arc-kl
    marks: word
    teachers: [teacher-1, teacher-2, teacher-3]
    init: hybrid
    acoustic_scale: 0.5
    training: {epochs: 2, average: 1, learning_rate: 0.0003}

  # A GMM on the hybrid's bottleneck.
  tandem: {criterion: maximum-likelihood, init: hybrid, model: {components: 4}}
  tandem-mpe:
    criterion: lattice-mpe
    init: tandem
    acoustic_scale: 0.5
    training: {epochs: 2, average: 1, learning_rate: 0.003, weight_decay: 0}

combinations:
  joint: {systems: [teacher-1, teacher-2, teacher-3]}
  ensemble: {systems: [teacher-1, teacher-2, teacher-3]}
  cnc: {method: cnc, systems: [teacher-1, teacher-2, teacher-3]}
  rover: {method: rover, systems: [teacher-1, teacher-2, teacher-3]}
  linear: {method: joint, mixing: linear, systems: [teacher-1, teacher-2, teacher-3]}
  log-linear:
    {method: log-linear, variances: [1e-5, 1e-4, 1e-3], systems: [teacher-1, teacher-2, teacher-3]}
  log-linear-joint:
    method: log-linear
    search: joint
    variances: [1e-5, 1e-4, 1e-3]
    systems: [teacher-1, teacher-2, teacher-3]
  unsmoothed: {systems: unsmoothed}
  one-run: {systems: one-run}
  last-epoch: {systems: last-epoch}
  seeds: {systems: [baseline, seeds]}
  directed: {systems: [baseline, d1, d2]}
  common-lattices: {systems: [baseline, d1, d2], lattices_of: baseline}
  hybrid-tandem: {method: joint, systems: [hybrid-mpe, tandem-mpe]}
  adapted:
    method: cross-adaptation
    systems: [teacher-1, baseline]
    confidences: true
    l2_weights: [100, 1000]
  self-adapted:
    method: cross-adaptation
    systems: [baseline, baseline]
    confidences: true
    l2_weights: [100, 1000]
