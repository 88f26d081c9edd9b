"""The tasks that deal with words: the lang directory, and the language models for decoding.

Training never waits on a language model, so another one costs only the decoding.
"""

import logging
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path

from icefall_ts.compile.compiler import MmiTrainingGraphCompiler
from icefall_ts.compile.prepare import prepare_bpe_lang, prepare_phone_lang
from icefall_ts.compile.token_lm import spell_texts, write_token_lm
from icefall_ts.compile.vocabulary import Vocabulary
from icefall_ts.errors import InputError
from icefall_ts.formats.arpa import BEGIN, END, read_arpa, read_arpa_words
from icefall_ts.formats.documents import read_json, write_json
from icefall_ts.formats.files import (
    read_bytes,
    read_lines,
    read_verbatim,
    write_bytes,
    write_text,
)
from icefall_ts.formats.lexicon import read_lexicon
from icefall_ts.formats.stm import read_stm
from icefall_ts.formats.symbols import read_symbols
from icefall_ts.formats.transcripts import read_transcripts
from icefall_ts.formats.word_table import word_set
from icefall_ts.recipe.data import word_pieces
from icefall_ts.recipe.data.prepare import in_case
from icefall_ts.recipe.data.pronunciations import CMUDICT, pronounce
from icefall_ts.recipe.data.references import STM
from icefall_ts.recipe.data.word_lm import train_word_lm
from icefall_ts.recipe.settings.data import CORPUS, TRAIN, LangSettings

logger = logging.getLogger(__name__)

LANG_FILES = ("tokens.txt", "words.txt", "L.pt", "lexicon.txt")
"""What an existing lang directory must hold."""

OTHER_LANG_FILES = ("P.fst.txt", "lexiconp.txt", "uniq_lexicon.txt", word_pieces.MODEL)
"""What it may hold. Nothing else in it is read, such as the Linv.pt that icefall leaves."""

_UNKNOWN = "<UNK>"


def prepare_lang(
    folder: Path, lexicon: Path | str, corpus_lexicon: Path, sentences: Path, settings: LangSettings
) -> None:
    """Write a lang directory in icefall's layout, with the denominator's phone n-gram.

    A training word without a pronunciation becomes <UNK>, which is one phone of its own, SPN.
    unknown.txt lists those words, commonest first.
    """
    counts = _word_counts(sentences)
    source = _lexicon_source(lexicon, corpus_lexicon)
    words = [*counts, *"".join(settings.alphabet.split())]  # As a word, a letter gets its token.
    entries = pronounce(words, source, settings.missing_words == "derive")
    known = {entry.word for entry in entries}
    unknown = _unknown_words(counts, known, settings, "the training set", f"the lexicon {source}")
    prepare_phone_lang(folder, entries, silence_probability=settings.silence_probability)
    _finish_lang(folder, sentences, unknown, settings)


def prepare_word_piece_lang(
    folder: Path, model: Path | None, sentences: Path, settings: LangSettings
) -> None:
    """As `prepare_lang`, with the units of a sentencepiece model: a given one, or a new one."""
    counts = _word_counts(sentences)
    if model is None:
        try:
            prepare_bpe_lang(folder, _texts(sentences), settings.vocab_size)
        except InputError as error:
            raise InputError(f"lang.vocab_size: {error}") from error
        unknown = Counter[str]()
    else:
        known = word_pieces.spellable(counts, model)
        unknown = _unspelled_words(counts, known, model, settings)
        prepare_bpe_lang(folder, [], model=model, words=known)
    _finish_lang(folder, sentences, unknown, settings)


def import_lang(
    folder: Path, files: Mapping[str, Path], sentences: Path, settings: LangSettings
) -> None:
    """Copy an existing lang directory, and give it what it lacks.

    Without P.fst.txt it gets an n-gram of the training text. With a bpe.model, it gets the
    training words that its lexicon lacks.
    """
    source = files["lexicon.txt"].parent
    counts = _word_counts(sentences)
    known = Vocabulary.from_lang(source).variants
    if _UNKNOWN not in read_symbols(files["words.txt"]):
        raise InputError(f"{files['words.txt']}: lacks {_UNKNOWN}, which icefall's scripts add")
    if "P.fst.txt" in files:  # Here, a fault is reported under the file's own name.
        MmiTrainingGraphCompiler(source)
    for name, path in files.items():
        write_bytes(folder / name, read_bytes(path))
    if word_pieces.is_spelled_by_its_model(source):
        model = files[word_pieces.MODEL]
        more = word_pieces.spellable((word for word in counts if word not in known), model)
        unknown = _unspelled_words(counts, more.union(known), model, settings)
        if more:
            word_pieces.write_with_words(folder, source, more)
    else:
        (folder / word_pieces.MODEL).unlink(missing_ok=True)
        within = f"the lexicon {files['lexicon.txt']}"
        unknown = _unknown_words(counts, known, settings, "the training set", within)
    if "P.fst.txt" in files:  # Writing further words removes it, though it still fits.
        write_bytes(folder / "P.fst.txt", read_bytes(files["P.fst.txt"]))
    _finish_lang(folder, sentences, unknown, settings)


def _texts(sentences: Path) -> Iterator[str]:
    return (line for _, line in read_lines(sentences))


def _word_counts(sentences: Path) -> Counter[str]:
    return Counter(word for text in _texts(sentences) for word in text.split())


def _unspelled_words(
    counts: Counter[str], known: set[str], model: Path, settings: LangSettings
) -> Counter[str]:
    """The training words that a bpe.model cannot spell."""
    recased = word_pieces.spellable({*map(str.upper, counts), *map(str.lower, counts)}, model)
    return _unknown_words(
        counts, known | recased, settings, "the training set", f"what {model} can spell"
    )


def _finish_lang(
    folder: Path, sentences: Path, unknown: Counter[str], settings: LangSettings
) -> None:
    if not (folder / "P.fst.txt").exists():
        sequences = spell_texts(folder, _texts(sentences))
        write_token_lm(folder, sequences, settings.phone_lm_order, settings.phone_lm_min_count)
    elif unknown:
        logger.warning(
            "%d words of the training set are not in the lexicon, and count as %s; see %s",
            *(unknown.total(), _UNKNOWN, folder / "unknown.txt"),
        )
    write_text(folder / "unknown.txt", "".join(f"{w} {n}\n" for w, n in unknown.most_common()))


def prepare_lm(
    folder: Path,
    arpa: Path | str,
    corpus_arpa: Path,
    sentences: Path,
    texts: Sequence[Path],
    letter_case: str,
    order: int,
    prune: float,
) -> None:
    """Write lm.arpa: a copy of a file, or an n-gram of the training `sentences` and `texts`."""
    if arpa == CORPUS:
        arpa = corpus_arpa if corpus_arpa.exists() else TRAIN
    if isinstance(arpa, Path):
        read_arpa(arpa)  # Here, a fault is reported under the file's own name.
        write_text(folder / "lm.arpa", read_verbatim(arpa))
        return
    lines = chain.from_iterable(map(_texts, (sentences, *texts)))
    train_word_lm(folder / "lm.arpa", (in_case(line, letter_case) for line in lines), order, prune)


def prepare_decoding_lang(
    folder: Path,
    lexicon: Path | str | None,
    corpus: Path,
    lang: Path,
    lm: Path,
    settings: LangSettings,
) -> None:
    """Write `lang` again, with the further words of the language model that its tokens can spell.

    It also completes the corpus's summary.json, with the words of each set that cannot be said.

    Args:
        lexicon: where further words are looked up; None if only a bpe.model may add any.
    """
    weighted = (lang / "lexiconp.txt").exists()
    entries = read_lexicon(
        lang / ("lexiconp.txt" if weighted else "lexicon.txt"), literal=not weighted
    )
    tokens = {token for entry in entries for token in entry.tokens}
    trained = word_set(entry.word for entry in entries)
    modelled = set(read_arpa_words(lm)) - {BEGIN, END}
    new_words = [word for word in modelled if word not in trained]
    if lexicon is not None:
        source = _lexicon_source(lexicon, corpus / "lexicon.txt")
        more = pronounce(new_words, source, settings.missing_words == "derive")
        entries += [e for e in more if e.word not in trained and tokens.issuperset(e.tokens)]
        prepare_phone_lang(
            folder, entries, silence_probability=settings.silence_probability, extends=lang
        )
    elif (lang / word_pieces.MODEL).exists():
        word_pieces.write_with_words(folder, lang, new_words)
    else:
        for name in (*LANG_FILES, "lexiconp.txt"):
            if (lang / name).exists():
                write_bytes(folder / name, read_bytes(lang / name))

    pronounced = Vocabulary.from_lang(folder).variants
    sayable = [word for word in modelled if word in pronounced]
    summary = read_json(corpus / "summary.json")["sets"]
    for split, sizes in summary.items():
        known: Collection[str] = trained if split == "train" else sayable
        if split == "test" and (corpus / STM).exists():  # It is scored without regard to case.
            spoken = (s.words for s in read_stm(corpus / STM) if not s.is_ignored)
            counts = Counter(word.strip("(){/}@").upper() for words in spoken for word in words)
            known = {word.upper() for word in known}
            del counts[""]
        elif split == "train":
            counts = _word_counts(corpus / "sentences.txt")
        else:
            counts = Counter(chain(*read_transcripts(corpus / f"{split}.txt", "text").values()))
        within = "both the lexicon and the language model"
        unknown = _unknown_words(counts, known, settings, f"the {split} set", within)
        sizes.update(words=counts.total(), unknown_words=unknown.total())
    write_json(folder / "summary.json", {"sets": summary})


def _unknown_words(
    counts: Counter[str], known: Collection[str], settings: LangSettings, name: str, within: str
) -> Counter[str]:
    if not counts:
        raise InputError(f"the transcripts of {name} hold no words")
    table = word_set(known)  # A model file may spell an accent with other code points.
    unknown = Counter({word: count for word, count in counts.items() if word not in table})
    if unknown.total() > settings.max_unknown * counts.total():
        folded = {word.casefold() for word in known}
        recased = sum(count for word, count in unknown.items() if word.casefold() in folded)
        advice = "add them, or raise lang.max_unknown"
        if 2 * recased > unknown.total():
            advice = "they are there in another letter case, so set corpus.letter_case"
        raise InputError(
            f"{unknown.total()} of the {counts.total()} words of {name}, such as "
            f"{unknown.most_common(1)[0][0]!r}, are not in {within}; {advice}"
        )
    return unknown


def _lexicon_source(lexicon: Path | str, corpus_lexicon: Path) -> Path | str:
    if lexicon == CORPUS:
        return corpus_lexicon if corpus_lexicon.exists() else CMUDICT
    return lexicon
