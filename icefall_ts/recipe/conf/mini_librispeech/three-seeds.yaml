# Over the published settings: three seeds, the control, and a student on speech that nobody said.
#   ./run.sh --config conf/three-seeds.yaml
# The baseline and the teachers stay as they are. The values of the last four systems are untuned.
seeds: 3
systems:
  one-teacher: {criterion: sequence-kl, temperature: 2, teachers: teacher-1, training: {epochs: 32}}
  mixed-student:
    criterion: sequence-kl
    combine: product
    temperature: 2
    teachers: [teacher-1, teacher-2, teacher-3, teacher-4]
    augmentation: {mix: 0.5, splice: 0.5, severity: 1.5, speed: 0.1}
    training: {epochs: 32}

  # What a baseline can have too.
  speed-baseline: {augmentation: {speed: 0.1}, training: {epochs: 32}}
  embedding-baseline: {model: {speaker_embedding: 32}, training: {epochs: 32}}
  leaky-baseline: {training: {epochs: 32, leaky_hmm: 0.1, xent_weight: 0.025, xent_branch: true}}
