# A student of each teacher's last epochs, then a student of those (Wong et al., 2019, V-D)
# The other two-stage compression, by parameter averaging, is the standard `student`.
training: {average: 3}  # This keeps them. Models that were trained with another value start again.
ensembles:
  stage-1: {method: students, of: [teacher-1, teacher-2, teacher-3, teacher-4], size: 3}
systems:
  two-stage-student: {criterion: sequence-kl, teachers: stage-1}
combinations:
  stage-1: {method: mbr, systems: stage-1}
