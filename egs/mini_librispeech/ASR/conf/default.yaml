# The run of RESULTS.md. The baseline and the student share everything but the criterion.
augmentation: {frequency_masks: 0, time_masks_per_second: 0}
training: {epochs: 9, batch_seconds: 60}
systems:
  monophone: {training: {epochs: 3}}
  student: {combine: product}
