# Adds a second student, which learns from the sum of the teachers' posteriors:
#   ./run.sh --config conf/sum.yaml
systems:
  student-sum:
    criterion: sequence-kl
    combine: sum
    teachers: [teacher-1, teacher-2, teacher-3, teacher-4]
