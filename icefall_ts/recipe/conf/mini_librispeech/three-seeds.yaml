# Over the published settings: teachers that differ in network, three seeds, and the control.
#   ./run.sh --config conf/three-seeds.yaml --exp-dir exp/three-seeds
seeds: 3
tree: {forest_size: 11}
training: {epochs: 12}
systems:
  # These are also the baseline's trials. Those with `seeds` teach nobody.
  teacher-1: {seeds: 1}
  teacher-2: {seeds: 1, augmentation: {speed: 0.1}}
  teacher-3: {seeds: 1, training: {leaky_hmm: 0.1, xent_weight: 0.1, xent_branch: true}}
  teacher-4: {model: {speaker_embedding: 32}}
  teacher-5:
    tree: random-5
    seed: 5
    seeds: 1
    model: {width: 160, dilations: [1, 1, 1, 2, 2, 3, 3, 4, 4]}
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
  teacher-8:
    tree: random-8
    seed: 8
    model: {speaker_embedding: 32, width: 160, dilations: [1, 1, 1, 2, 2, 3, 3, 4, 4]}
    augmentation: {speed: 0.1}
    training: {leaky_hmm: 0.1, xent_weight: 0.1, xent_branch: true}
  teacher-9:
    tree: random-9
    seed: 9
    model:
      network: tdnn-lstm
      speaker_embedding: 32
      bidirectional: true
      width: 128
      blocks: [2, 1]
      cells: 128
      projection: 48
    augmentation: {speed: 0.1}
    training: {leaky_hmm: 0.1, xent_weight: 0.1, xent_branch: true}
  teacher-10:
    tree: random-10
    seed: 10
    model: {speaker_embedding: 32, channels: [32, 48, 48, 48], dilations: [1, 1, 2, 3]}
    augmentation: {speed: 0.1}
    training: {leaky_hmm: 0.1, xent_weight: 0.1, xent_branch: true}
  teacher-11:
    tree: random-11
    seed: 11
    model:
      speaker_embedding: 32
      channels: [32, 32, 32, 32, 32, 64]
      width: 160
      dilations: [1, 2, 3, 4, 6]
    augmentation: {speed: 0.1}
    training: {leaky_hmm: 0.1, xent_weight: 0.1, xent_branch: true}

  # The best of those on dev, a little larger, with the student's tree and number of updates.
  baseline:
    model:
      speaker_embedding: 32
      channels: [32, 48, 48, 48]
      width: 224
      dilations: [1, 1, 2, 3, 4]
    augmentation: {speed: 0.1}
    training: {epochs: 16, leaky_hmm: 0.1, xent_weight: 0.1, xent_branch: true}

  student:
    teachers: [teacher-4, teacher-6, teacher-7, teacher-8, teacher-9,
               teacher-10, teacher-11, baseline]
    weights: [0.09, 0.09, 0.09, 0.09, 0.09, 0.18, 0.18, 0.18]
    temperature: 1.75
    copies: 5
    model:
      speaker_embedding: 32
      channels: [32, 48, 48, 48]
      width: 224
      dilations: [1, 1, 2, 3, 4]
      dropout: 0
    augmentation: {speed: 0.1}
    training: {epochs: 16, average: 2, weight_decay: 0.05, l2_weight: 0}
  one-teacher:
    seeds: 1
    criterion: sequence-kl
    teachers: teacher-10
    temperature: 1.75
    copies: 5
    model:
      speaker_embedding: 32
      channels: [32, 48, 48, 48]
      width: 224
      dilations: [1, 1, 2, 3, 4]
      dropout: 0
    augmentation: {speed: 0.1}
    training: {epochs: 16, average: 2, weight_decay: 0.05, l2_weight: 0}

combinations:
  joint:
    systems: [teacher-4, teacher-6, teacher-7, teacher-8, teacher-9,
              teacher-10, teacher-11, baseline]
    weights: [0.09, 0.09, 0.09, 0.09, 0.09, 0.18, 0.18, 0.18]
  ensemble:
    systems: [teacher-4, teacher-6, teacher-7, teacher-8, teacher-9,
              teacher-10, teacher-11, baseline]
    weights: [0.09, 0.09, 0.09, 0.09, 0.09, 0.18, 0.18, 0.18]
