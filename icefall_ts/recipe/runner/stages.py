"""The stages of an experiment, as `--stage` and `--stop-stage` number them."""

PREPARE, FLAT_START, TREES, MMI, STUDENTS, DEV, TEST = range(1, 8)
