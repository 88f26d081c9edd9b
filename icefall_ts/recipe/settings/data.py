"""The settings of an experiment's corpus, features, lang directory and language models."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal

from icefall_ts.recipe.settings.limits import STAMPED_IF_SET, Count, Fraction, NonNegative, Whole
from icefall_ts.recipe.settings.schema import Range

CORPUS, TRAIN = "corpus", "train"
"""Sources of a lexicon or a language model: the corpus's own, and the training text."""

BPE = "bpe"
"""The lexicon that spells words in sentencepiece units."""

LETTERS = "letters"
"""The lexicon that spells words in their letters, after a mark of the word's start."""


@dataclass(frozen=True)
class CorpusSettings:
    dev_speakers: Count = 10  # Held out of training, in AN4.
    train_utterances: Whole = 0  # Use only so many; 0 for all.
    test_utterances: Whole = 0  # The same for each of dev and test.
    letter_case: Literal["keep", "upper", "lower"] = "keep"
    speeds: tuple[Annotated[float, Range(0.5, 2)], ...] = (1.0,)  # A training copy at each.
    # Whether training utterances without text are kept, as speech for a teacher to hear.
    untranscribed: bool = field(default=False, metadata=STAMPED_IF_SET, kw_only=True)
    # Keep the transcripts of only so much training speech, and hold back the rest; 0 for all.
    transcribed_hours: NonNegative = field(default=0.0, metadata=STAMPED_IF_SET, kw_only=True)
    # Files for the test set: a Kaldi segmentation, and NIST's reference and word mapping.
    segments: str = ""
    stm: str = ""
    glm: str = ""
    excerpts: bool = False  # Whether AMI's meetings may be missing or cut short.
    # Whether to run the commands that wav.scp or lhotse's recordings give in place of files.
    allow_commands: bool = field(default=False, metadata=STAMPED_IF_SET, kw_only=True)
    # Of lhotse cuts: the features that they have stored, or filterbanks of their audio.
    features: Literal["auto", "stored", "audio"] = field(
        default="auto", metadata=STAMPED_IF_SET, kw_only=True
    )
    # Kaldi data directories, lhotse cuts or lists of MGB shows. By default, train, dev and test.
    train_set: str = ""
    dev_set: str = ""
    test_set: str = ""
    # Of MGB:
    dev_shows: Count = 4  # Held out of training, if there is no dev_set.
    annotation_id: str = "transcript_align"
    test_annotation_id: str = ""  # Of dev_set too. By default a manual one, if a show has it.
    hours: NonNegative = 0.0  # Keep so much training speech, lowest PMER first; 0 for all.
    max_pmer: NonNegative = 1e9  # In percent.
    min_awd: NonNegative = 0.165  # The average word duration, in seconds.
    max_awd: NonNegative = 0.66

    @property
    def has_untranscribed(self) -> bool:
        return self.untranscribed or self.transcribed_hours > 0

    def set_name(self, split: str) -> str:
        return getattr(self, f"{split}_set") or split


@dataclass(frozen=True)
class FeatureSettings:
    bins: Annotated[int, Range(8, 128)] = 40
    subtract_mean: Literal["speaker", "utterance", "global"] = "speaker"


@dataclass(frozen=True)
class LangSettings:
    # Or cmudict, graphemes, letters, bpe or a file. CMUdict, if the corpus has none.
    lexicon: str = CORPUS
    missing_words: Literal["unknown", "derive"] = "unknown"
    max_unknown: Fraction = 0.2  # The share of a set's words that may be out of vocabulary.
    phone_lm_order: Annotated[int, Range(1, 6)] = 2
    phone_lm_min_count: Count = 1
    silence_probability: Annotated[float, Range(0, 0.99)] = 0.5
    # Of the lexicon `bpe`: the number of tokens to train, or a finished bpe.model.
    vocab_size: Annotated[int, Range(5, 100_000)] = field(default=500, metadata=STAMPED_IF_SET)
    bpe_model: str = field(default="", metadata=STAMPED_IF_SET)
    dir: str = field(default="", metadata=STAMPED_IF_SET)  # An icefall lang directory to use.
    # Of the lexicon `letters`: those that are tokens even if no transcript has them.
    alphabet: str = field(default="", metadata=STAMPED_IF_SET)

    @property
    def has_word_pieces(self) -> bool:
        if self.dir:
            return Path(self.dir, "bpe.model").expanduser().exists()
        return self.lexicon == BPE


@dataclass(frozen=True)
class LmSettings:
    arpa: str = CORPUS  # Or train, or a file. Trained, if the corpus has none.
    rescoring: str = ""  # A second one, for the lattices: train, or a file.
    # Of those that are trained:
    texts: tuple[str, ...] = ()  # Files with more sentences, beside the training set's.
    order: Annotated[int, Range(2, 5)] = 3
    rescoring_order: Annotated[int, Range(2, 5)] = 4
    prune: Fraction = 0.0  # The entropy threshold of the first one, such as 1e-7.
