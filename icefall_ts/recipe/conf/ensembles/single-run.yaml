# The last three epochs of the baseline's run
training: {average: 3}  # This keeps them. Models that were trained with another value start again.
ensembles:
  single-run: {method: checkpoints, of: baseline, size: 3}
systems:
  single-run-student: {criterion: sequence-kl, teachers: single-run}
combinations:
  single-run: {method: mbr, systems: single-run}
