# Further systems to set beside the default run. Choose among them with --systems.
trees:
  intersect: {method: intersect, systems: [teacher-1, teacher-2, teacher-3, teacher-4]}
  d1: {method: directed, systems: baseline}
  d2: {method: directed, systems: [baseline, d1]}
ensembles:
  stage-1: {method: students, of: [teacher-1, teacher-2, teacher-3, teacher-4], size: 2}
  unsmoothed: {method: checkpoints, of: [teacher-1, teacher-2, teacher-3, teacher-4], size: 1, members: {listed: false}}
systems:
  ctc: {tree: monophone, topology: ctc}
  baseline-2: {seed: 9}
  bmmi: {criterion: bmmi, boost: 0.1}
  smbr: {criterion: smbr, mmi_weight: 0.1, init: baseline, training: {epochs: 2, average: 1, learning_rate: 0.0005}}
  frame: {criterion: frame-kl, teachers: [teacher-1, teacher-2, teacher-3, teacher-4]}
  sum: {criterion: sequence-kl, combine: sum, teachers: [teacher-1, teacher-2, teacher-3, teacher-4]}
  word: {criterion: word-kl, num_hypotheses: 4, teacher_weight: 0.5, teachers: [teacher-1, teacher-2, teacher-3, teacher-4]}
  intersect: {criterion: sequence-kl, tree: intersect, teachers: [teacher-1, teacher-2, teacher-3, teacher-4]}
  stage-2: {criterion: sequence-kl, teachers: stage-1}
  d1: {tree: d1, seed: 1}
  d2: {tree: d2, seed: 2}
combinations:
  cnc: {method: cnc, systems: [teacher-1, teacher-2, teacher-3, teacher-4]}
  rover: {method: rover, systems: [teacher-1, teacher-2, teacher-3, teacher-4]}
  log-linear: {method: log-linear, systems: [teacher-1, teacher-2, teacher-3, teacher-4]}
  unsmoothed: {systems: unsmoothed}
  random-3: {systems: [baseline, teacher-1, teacher-2]}
  directed-3: {systems: [baseline, d1, d2]}
