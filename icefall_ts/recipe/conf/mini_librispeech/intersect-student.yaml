# Over the published settings: four narrow teachers, and a wide student on their intersect states.
#   ./run.sh --config conf/intersect-student.yaml --exp-dir exp/intersect-student
seeds: 3
model: {speaker_embedding: 32, channels: [24, 32, 32], width: 128, dilations: [1, 1, 2, 3]}
augmentation: {speed: 0.1}
training: {epochs: 8, average: 2, leaky_hmm: 0.1, xent_weight: 0.1, xent_branch: true}
trees:
  intersect: {method: intersect, systems: [teacher-1, teacher-2, teacher-3, teacher-4]}

systems:
  monophone:
    model: {speaker_embedding: 0, dilations: [1, 1, 1, 2, 2]}
    augmentation: {speed: 0}
    training: {average: 1, leaky_hmm: 0, xent_weight: 0, xent_branch: false}

  # As in three-seeds.yaml.
  baseline:
    model: {channels: [32, 48, 48, 48], width: 224, dilations: [1, 1, 2, 3, 4]}
    training: {epochs: 16, average: 3}

  student:
    tree: intersect
    teacher_weight: 0.9
    temperature: 1.75
    copies: 6
    model: {channels: [32, 48, 48, 48], width: 224, dilations: [1, 1, 2, 3, 4], dropout: 0}
    training:
      epochs: 12
      batch_seconds: 60
      learning_rate: 0.007
      weight_decay: 0.05
      l2_weight: 0
      leaky_hmm: 0
      xent_weight: 0
      xent_branch: false

  # The same student with no share of MMI.
  no-transcripts:
    seeds: 1
    criterion: sequence-kl
    teachers: [teacher-1, teacher-2, teacher-3, teacher-4]
    combine: product
    tree: intersect
    temperature: 1.75
    copies: 6
    model: {channels: [32, 48, 48, 48], width: 224, dilations: [1, 1, 2, 3, 4], dropout: 0}
    training:
      epochs: 12
      batch_seconds: 60
      learning_rate: 0.007
      weight_decay: 0.05
      l2_weight: 0
      leaky_hmm: 0
      xent_weight: 0
      xent_branch: false
