# CTC, transducers and their students, at the size of comparison.yaml, decoded by the beam search.
#   ./run.sh --config conf/ctc.yaml --exp-dir exp/ctc
corpus: {train_utterances: 500}
topology: ctc
model: {width: 128, dilations: [1, 1, 2, 3]}
augmentation: {warp: 1.5, gain: 0.2, frequency_masks: 0}
training: {epochs: 10, average: 2, batch_seconds: 80, learning_rate: 0.008}
lang: {silence_probability: 0}  # The blank takes the place of silence.
decoding:
  beam: 14
  max_active: 3000
  lattice_beam: 6
  blank_penalties: [1.5, 3, 4.5]
  lm_scales: [0.75, 1, 1.25, 1.5]
  word_penalties: [-1, 0, 1, 2, 3]

systems:
  monophone: {listed: false}
  baseline: {criterion: ctc, training: {epochs: 10}}
  teacher-1: {criterion: ctc, tree: monophone}
  teacher-2: {criterion: ctc, tree: monophone}
  teacher-3: {criterion: ctc, tree: monophone}
  teacher-4: {criterion: ctc, tree: monophone}

  frame-one: {criterion: ctc-frame-kl, temperature: 2, seeds: 3, teachers: teacher-1}
  frame-four:
    criterion: ctc-frame-kl
    temperature: 2
    teachers: [teacher-1, teacher-2, teacher-3, teacher-4]
  frame-retimed:
    criterion: ctc-frame-kl
    temperature: 2
    retime: first
    teachers: [teacher-1, teacher-2, teacher-3, teacher-4]
  student: {criterion: token-kl, combine: product, temperature: 2, seeds: 3, training: {epochs: 10}}

  # Longer, from the same teachers. A student goes on gaining where CTC alone has stopped.
  long-baseline: {criterion: ctc, seeds: 3, training: {epochs: 24}}
  long-frame:
    {criterion: ctc-frame-kl, temperature: 3, seeds: 3, teachers: teacher-1, training: {epochs: 24}}
  long-student:
    seeds: 3
    criterion: token-kl
    combine: product
    temperature: 3
    teachers: [teacher-1, teacher-2, teacher-3, teacher-4]
    training: {epochs: 24}

  transducer:
    criterion: transducer
    decoding: {blank_penalties: [0, 1.5, 3], word_penalties: [-3, -2, -1, 0, 1]}
  transducer-student:
    criterion: token-kl
    combine: product
    temperature: 2
    teachers: [teacher-1, teacher-2, teacher-3, teacher-4]
    model: {head: transducer}
    decoding: {blank_penalties: [0, 1.5, 3], word_penalties: [-3, -2, -1, 0, 1]}

  # Students that cannot look ahead, of teachers that can.
  causal: {criterion: ctc, model: {causal: true}}
  causal-frame: {criterion: ctc-frame-kl, temperature: 2, teachers: teacher-1, model: {causal: true}}
  causal-retimed:
    criterion: ctc-frame-kl
    temperature: 2
    teachers: teacher-1
    retime: student
    teacher_weight: 0.5  # Its own CTC loss lets it find a timing of its own.
    model: {causal: true}
  causal-token:
    criterion: token-kl
    combine: product
    temperature: 2
    teachers: [teacher-1, teacher-2, teacher-3, teacher-4]
    model: {causal: true}

combinations:
  joint: {}
  joint-retimed:
    method: joint
    retime: true
    systems: [teacher-1, teacher-2, teacher-3, teacher-4]
