# A student on the intersect states of the teachers' trees
trees:
  intersect: {method: intersect, systems: [teacher-1, teacher-2, teacher-3, teacher-4]}
systems:
  intersect-student:
    criterion: sequence-kl
    tree: intersect
    teachers: [teacher-1, teacher-2, teacher-3, teacher-4]
