# One transcribed hour, and three that a pretrained model teaches, at the size of ctc.yaml.
#   ./run.sh --config conf/untranscribed.yaml --exp-dir exp/untranscribed
# The teacher was trained on all of LibriSpeech, these speakers and transcripts included.
corpus: {transcribed_hours: 1}
topology: ctc
lang:
  lexicon: letters
  alphabet: ABCDEFGHIJKLMNOPQRSTUVWXYZ'
  silence_probability: 0
  max_unknown: 0.35
# The corpus's trigram has seen the held-back transcripts. This one has only the hour's words, so
# give it more text if you have any: --set lm.texts=FILE.
lm: {arpa: train}
model: {width: 128, dilations: [1, 1, 2, 3]}
augmentation: {warp: 1.5, gain: 0.2, frequency_masks: 0}
training: {epochs: 10, average: 2, batch_seconds: 80, learning_rate: 0.008}
decoding:
  beam: 14
  max_active: 3000
  lattice_beam: 6
  lm_scales: [0.25, 0.5, 0.75, 1, 1.25, 1.5]
  word_penalties: [-2, -1, 0, 1, 2, 3, 4]

systems:
  monophone: {listed: false}
  teacher-1: null
  teacher-2: null
  teacher-3: null
  teacher-4: null
  # The hour alone, for as many updates as the others.
  baseline: {criterion: ctc, training: {epochs: 41, average: 8}}
  student:
    criterion: pretrained-kl
    pretrained: facebook/wav2vec2-base-960h
    teachers: []
    combine: sum
    temperature: 1
    training: {epochs: 10}
  pseudo-labels: {criterion: pretrained-kl, pretrained: facebook/wav2vec2-base-960h, teacher_weight: 0}
  transcribed: {criterion: ctc, held_back: true}

combinations:
  joint: null
  ensemble: null
