# Four seeds on the greedy tree
ensembles:
  seeds: {method: seeds, of: baseline, size: 4}
systems:
  seeds-student: {criterion: sequence-kl, teachers: seeds}
combinations:
  seeds: {method: mbr, systems: seeds}
