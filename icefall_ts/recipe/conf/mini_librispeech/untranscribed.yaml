# One transcribed hour, and three that a pretrained model teaches, at the size of ctc.yaml.
#   ./run.sh --config conf/untranscribed.yaml --exp-dir exp/untranscribed
# The teacher was trained on all of LibriSpeech, these speakers and transcripts included.
# All rows decode with the corpus's trigram, whose text includes the held-back transcripts.
corpus: {transcribed_hours: 1}
topology: ctc
lang:
  lexicon: letters
  alphabet: ABCDEFGHIJKLMNOPQRSTUVWXYZ'
  silence_probability: 0
model: {width: 128, dilations: [1, 1, 2, 3]}
augmentation: {warp: 1.5, gain: 0.2, frequency_masks: 0}
training: {epochs: 6, average: 2, batch_seconds: 80, learning_rate: 0.008}
decoding:
  beam: 14
  max_active: 3000
  lattice_beam: 6
  blank_penalties: [0, 1.5, 3]
  lm_scales: [0.75, 1, 1.25, 1.5]
  word_penalties: [-1, 0, 1, 2, 3]

systems:
  monophone: {listed: false}
  teacher-1: null
  teacher-2: null
  teacher-3: null
  teacher-4: null
  # The hour alone, for as many updates as the others.
  baseline: {criterion: ctc, training: {epochs: 25, average: 8}}
  student:
    criterion: pretrained-kl
    pretrained: facebook/wav2vec2-base-960h
    teachers: []
    combine: sum
    temperature: 1
    training: {epochs: 6}
  pseudo-labels: {criterion: pretrained-kl, pretrained: facebook/wav2vec2-base-960h, teacher_weight: 0}
  transcribed: {criterion: ctc, held_back: true}

combinations:
  joint: null
  ensemble: null
