# Over the published settings: nine narrow teachers, and a student on the intersect states of four.
#   ./run.sh --config conf/intersect-student.yaml --exp-dir exp/intersect-student
seeds: 3
model: {speaker_embedding: 32, channels: [24, 32, 32], width: 128, dilations: [1, 1, 2, 3]}
augmentation: {speed: 0.1}
training: {epochs: 8, average: 2, leaky_hmm: 0.1, xent_weight: 0.1, xent_branch: true}
tree: {forest_size: 10}
trees:
  intersect: {method: intersect, systems: [teacher-7, teacher-8, teacher-9, teacher-10]}

systems:
  monophone:
    model: {speaker_embedding: 0, dilations: [1, 1, 1, 2, 2]}
    augmentation: {speed: 0}
    training: {average: 1, leaky_hmm: 0, xent_weight: 0, xent_branch: false}

  # Against teachers 1 to 4, these two try the student's batches and its tree with LF-MMI.
  teacher-5:
    {tree: random-5, seed: 5, seeds: 1, training: {batch_seconds: 60, learning_rate: 0.007}}
  teacher-6: {tree: intersect, seed: 6}

  teacher-7: {tree: random-7, seed: 7, training: {epochs: 24}}
  teacher-8:
    tree: random-8
    seed: 8
    model: {channels: [32, 48, 48], width: 144, dilations: [1, 2, 3, 4]}
    training: {epochs: 20}
  teacher-9:
    tree: random-9
    seed: 9
    model: {channels: [32, 32, 32, 48], width: 160, dilations: [1, 1, 2]}
    training: {epochs: 20}
  teacher-10:
    tree: random-10
    seed: 10
    model: {channels: [32, 48, 48, 48], width: 192}
    training: {epochs: 14}

  # As in three-seeds.yaml.
  baseline:
    model: {channels: [32, 48, 48, 48], width: 224, dilations: [1, 1, 2, 3, 4]}
    training: {epochs: 16, average: 3}

  student:
    tree: intersect
    teachers: [teacher-1, teacher-2, teacher-3, teacher-4, teacher-6,
               teacher-7, teacher-8, teacher-9, teacher-10]
    weights: [0.064, 0.064, 0.064, 0.064, 0.064, 0.17, 0.17, 0.17, 0.17]
    temperature: 1.75
    copies: 4
    model: {channels: [32, 48, 48, 48], width: 224, dilations: [1, 1, 2, 3, 4], dropout: 0}
    training:
      epochs: 14
      batch_seconds: 60
      learning_rate: 0.007
      weight_decay: 0.05
      l2_weight: 0
      leaky_hmm: 0
      xent_weight: 0
      xent_branch: false

combinations:
  joint:
    systems: [teacher-1, teacher-2, teacher-3, teacher-4, teacher-6,
              teacher-7, teacher-8, teacher-9, teacher-10]
    weights: [0.064, 0.064, 0.064, 0.064, 0.064, 0.17, 0.17, 0.17, 0.17]
  ensemble:
    systems: [teacher-1, teacher-2, teacher-3, teacher-4, teacher-6,
              teacher-7, teacher-8, teacher-9, teacher-10]
    weights: [0.064, 0.064, 0.064, 0.064, 0.064, 0.17, 0.17, 0.17, 0.17]
