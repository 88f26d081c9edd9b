# Over the published settings: teachers that differ in network, three seeds, and the control.
#   ./run.sh --config conf/three-seeds.yaml --exp-dir exp/three-seeds
seeds: 3
tree: {forest_size: 7}
training: {epochs: 12}
systems:
  # These are also the baseline's trials. The first two do worst on dev, and teach nobody.
  teacher-1: {seeds: 1}
  teacher-2: {seeds: 1, augmentation: {speed: 0.1}}
  teacher-3: {training: {leaky_hmm: 0.1, xent_weight: 0.1, xent_branch: true}}
  teacher-4: {model: {speaker_embedding: 32}}
  teacher-5: {tree: random-5, seed: 5, model: {width: 160, dilations: [1, 1, 1, 2, 2, 3, 3, 4, 4]}}
  teacher-6:
    tree: random-6
    seed: 6
    model: {network: tdnn-lstm, width: 128, blocks: [2, 2], cells: 192, projection: 64}
  teacher-7:
    tree: random-7
    seed: 7
    model: {speaker_embedding: 32}
    augmentation: {speed: 0.1}
    training: {leaky_hmm: 0.1, xent_weight: 0.1, xent_branch: true}

  # The best of those on dev, with the student's tree and number of updates.
  baseline:
    model: {speaker_embedding: 32}
    augmentation: {speed: 0.1}
    training: {epochs: 16, leaky_hmm: 0.1, xent_weight: 0.1, xent_branch: true}

  # Mixtures and heavier distortions void the transcripts, so only a student can have them.
  student:
    teachers: [teacher-3, teacher-4, teacher-5, teacher-6, teacher-7]
    model: {speaker_embedding: 32, dropout: 0}
    augmentation: {speed: 0.1, mix: 0.5, mix_weight: 0.4, mix_domain: log, severity: 1.5}
    training: {epochs: 16, average: 2}
  one-teacher:
    seeds: 1
    criterion: sequence-kl
    temperature: 2
    teachers: teacher-7
    model: {speaker_embedding: 32, dropout: 0}
    augmentation: {speed: 0.1, mix: 0.5, mix_weight: 0.4, mix_domain: log, severity: 1.5}
    training: {epochs: 16, average: 2}

combinations:
  joint: {systems: [teacher-3, teacher-4, teacher-5, teacher-6, teacher-7]}
  ensemble: {systems: [teacher-3, teacher-4, teacher-5, teacher-6, teacher-7]}
