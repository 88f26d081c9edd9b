# Keeps the student's KL in proportion to its other terms, whatever its temperature.
systems:
  student: {balanced: true}
