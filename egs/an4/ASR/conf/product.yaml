# Adds a second student, which learns from the product of the teachers' posteriors:
#   ./run.sh --config conf/product.yaml
systems:
  student-product:
    criterion: sequence-kl
    combine: product
    teachers: [teacher-1, teacher-2, teacher-3, teacher-4]
