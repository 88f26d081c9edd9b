# The four random-forest teachers, with a product student and more ways to combine them
systems:
  product-student:
    criterion: sequence-kl
    combine: product
    teachers: [teacher-1, teacher-2, teacher-3, teacher-4]
combinations:
  cnc: {method: cnc, systems: [teacher-1, teacher-2, teacher-3, teacher-4]}
  rover: {method: rover, systems: [teacher-1, teacher-2, teacher-3, teacher-4]}
  log-linear: {method: log-linear, systems: [teacher-1, teacher-2, teacher-3, teacher-4]}
