"""Lang directories whose tokens are sentencepiece units, so that any word can be spelled."""

from collections.abc import Iterable
from pathlib import Path

from icefall_ts.compile.lang import Lang
from icefall_ts.compile.prepare import prepare_bpe_lang
from icefall_ts.compile.special_words import is_tag
from icefall_ts.compile.tokenizer import read_bpe_model
from icefall_ts.formats.lexicon import read_lexicon

MODEL = "bpe.model"


def spellable(words: Iterable[str], model: Path) -> set[str]:
    """The words for which a model needs no <unk>. A tag such as [noise] is not spelled."""
    pieces = read_bpe_model(model)
    return {
        w
        for w in words
        if not is_tag(w) and (ids := pieces.encode(w)) and pieces.unk_id() not in ids
    }


def is_spelled_by_its_model(lang: Path) -> bool:
    """Whether a lang directory has a bpe.model, and that model's pieces are its tokens."""
    if not (lang / MODEL).exists():
        return False
    pieces = read_bpe_model(lang / MODEL)
    return Lang(lang).tokens == tuple(map(pieces.id_to_piece, range(pieces.vocab_size())))


def write_with_words(folder: Path, lang: Path, more: Iterable[str]) -> None:
    """Write `lang` again, with further words. Tokens keep their ids, so P.fst.txt fits."""
    known = {entry.word for entry in read_lexicon(lang / "lexicon.txt", literal=True)}
    words = known | spellable(more, lang / MODEL)
    prepare_bpe_lang(folder, [], model=lang / MODEL, words=words)
