"""Spelling words with a sentencepiece model, which is given or trained as in icefall."""

import io
import logging
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence

import sentencepiece

from icefall_ts.compile.special_words import is_tag
from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike
from icefall_ts.formats.lexicon import Pronunciation

logger = logging.getLogger(__name__)

_MOST_CHARACTERS = 60_000_000  # Over 1,000 hours of English. sentencepiece indexes each of them.


class PieceModel:
    """A bpe.model that fits icefall's recipes.

    Attributes:
        tokens: the pieces by id.
        unknown: the spelling of an unknown word.
    """

    def __init__(self, proto: bytes, name: PathLike) -> None:
        self._name, self._pieces = name, sentencepiece.SentencePieceProcessor()
        try:
            self._pieces.LoadFromSerializedProto(proto)
        except (RuntimeError, ValueError) as error:
            raise InputError(f"{name}: not a sentencepiece model") from error
        self.tokens = [self._pieces.id_to_piece(i) for i in range(self._pieces.vocab_size())]
        if self._pieces.unk_id() == 0:
            raise InputError(
                f"{name}: id 0 is {self.tokens[0]}, but icefall keeps it for the blank; train the "
                "model with user_defined_symbols=['<blk>', '<sos/eos>'] and unk_id=2"
            )
        for token in filter(re.compile(r"#\d+").fullmatch, self.tokens):
            raise InputError(
                f"{name}: the piece {token!r} would be taken for a disambiguation symbol; train "
                "the model without it"
            )
        word_start = ["▁"] if "▁" in self.tokens else []
        self.unknown = (*word_start, self.tokens[self._pieces.unk_id()])

    def lexicon(self, counts: Counter[str]) -> list[Pronunciation]:
        """Spell the words, and report those that the model cannot. A tag then is an unknown word.

        Args:
            counts: how often each word is in the transcripts, which may be never.
        """
        lost = {word for word in counts if not self._can_spell(word)}
        tags = set(filter(is_tag, lost))
        if tags:
            logger.warning(
                "%d tag(s), such as %s, have no pieces, and are spelled as unknown words",
                *(len(tags), _commonest(tags, counts)),
            )
        if lost - tags:
            self._report(lost - tags, counts)
        return [
            Pronunciation(word, self.unknown if word in tags else self._spell(word) or self.unknown)
            for word in sorted(counts)
        ]

    def _spell(self, word: str) -> tuple[str, ...]:
        return tuple(self.tokens[index] for index in self._pieces.encode(word))

    def _can_spell(self, word: str) -> bool:
        ids = self._pieces.encode(word)
        return bool(ids) and self._pieces.unk_id() not in ids

    def _report(self, lost: set[str], counts: Counter[str]) -> None:
        running = sum(counts[word] for word in lost)
        letters = sorted(
            {letter for word in lost for letter in word if not self._can_spell(letter)}
        )
        advice = f"it lacks the characters {''.join(letters[:20])!r}; clean the text"
        for case, convert in (("upper", str.upper), ("lower", str.lower)):
            if 2 * sum(self._can_spell(convert(word)) for word in lost) > len(lost):
                advice = f"its pieces are in another letter case; put the words in {case} case"
        message = (
            f"{self._name} cannot spell {len(lost)} words ({running / max(counts.total(), 1):.1%} "
            f"of the transcripts), such as {_commonest(lost, counts)}, so they would hold "
            f"{self.unknown[-1]}: {advice}, or train a model without --model"
        )
        if 2 * running > counts.total():
            raise InputError(message)
        logger.warning("%s", message.replace("would hold", "hold"))


def sample_for_training(sentences: Sequence[str], words: Iterable[str]) -> list[str]:
    """All sentences, or of very many an even sample, with those `words` whose letters it lacks."""
    stride = math.ceil(sum(map(len, sentences)) / _MOST_CHARACTERS)
    if stride < 2:
        return list(sentences)
    logger.warning("the pieces are trained on one in %d sentences, to bound the memory", stride)
    sample = list(sentences[::stride])
    letters = set("".join(sample))
    return sample + [word for word in words if not letters.issuperset(word)]


def train_pieces(sentences: Iterable[Sequence[str]], vocab_size: int) -> bytes:
    """A unigram model with the special ids that icefall's recipes assume."""
    written = io.BytesIO()
    try:
        sentencepiece.SentencePieceTrainer.train(
            sentence_iterator=(" ".join(sentence) for sentence in sentences if sentence),
            model_writer=written,
            model_type="unigram",
            vocab_size=vocab_size,
            character_coverage=1.0,
            user_defined_symbols=["<blk>", "<sos/eos>"],
            unk_id=2,
            bos_id=-1,
            eos_id=-1,
            max_sentence_length=1 << 20,
            num_threads=1,  # The model depends on the number of threads.
            minloglevel=2,
        )
    except (RuntimeError, ValueError) as error:
        reason = str(error).rpartition("] ")[2] or error
        raise InputError(f"sentencepiece cannot make {vocab_size} tokens: {reason}") from error
    return written.getvalue()


def _commonest(words: Iterable[str], counts: Counter[str]) -> str:
    return ", ".join(map(repr, sorted(words, key=lambda word: (-counts[word], word))[:3]))
