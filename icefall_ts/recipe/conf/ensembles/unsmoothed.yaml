# The teachers' last epochs, without parameter averaging (Wong et al., 2019, tables IV and V)
ensembles:
  unsmoothed: {method: checkpoints, of: [teacher-1, teacher-2, teacher-3, teacher-4], size: 1}
systems:
  unsmoothed-baseline: {criterion: none, init: baseline, checkpoint: 1}
  unsmoothed-student: {criterion: sequence-kl, teachers: unsmoothed, training: {average: 1}}
combinations:
  unsmoothed: {method: mbr, systems: unsmoothed}
