"""The tasks that deal with words: the lang directory, and the language models for decoding.

Training never waits on a language model, so another one costs only the decoding.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, dropwhile, islice, takewhile
from pathlib import Path

from icefall_ts.compile.prepare import prepare_phone_lang
from icefall_ts.compile.token_lm import token_sequences, write_token_lm
from icefall_ts.errors import InputError
from icefall_ts.formats.arpa import BEGIN, END, read_arpa
from icefall_ts.formats.documents import read_json, write_json
from icefall_ts.formats.files import read_lines, read_text, write_text
from icefall_ts.formats.lexicon import read_lexicon
from icefall_ts.formats.stm import read_stm
from icefall_ts.formats.transcripts import read_transcripts
from icefall_ts.recipe.data.prepare import in_case
from icefall_ts.recipe.data.pronunciations import CMUDICT, pronounce
from icefall_ts.recipe.data.references import STM
from icefall_ts.recipe.data.word_lm import train_word_lm
from icefall_ts.recipe.settings.data import CORPUS, TRAIN, LangSettings


def prepare_lang(
    folder: Path, lexicon: Path | str, corpus_lexicon: Path, sentences: Path, settings: LangSettings
) -> None:
    """Write a lang directory in icefall's layout, with the denominator's phone n-gram.

    A training word without a pronunciation becomes <UNK>, which is one phone of its own, SPN.
    unknown.txt lists those words, commonest first.
    """
    texts = [line for _, line in read_lines(sentences)]
    counts = Counter(word for text in texts for word in text.split())
    source = _lexicon_source(lexicon, corpus_lexicon)
    entries = pronounce(counts, source, settings.missing_words == "derive")
    known = {entry.word for entry in entries}
    unknown = _unknown_words(counts, known, settings, "the training set", f"the lexicon {source}")
    prepare_phone_lang(folder, entries, silence_probability=settings.silence_probability)
    sequences = token_sequences(folder, texts)
    write_token_lm(folder, sequences, settings.phone_lm_order, settings.phone_lm_min_count)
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
        write_text(folder / "lm.arpa", read_text(arpa))
        return
    lines = (line for path in (sentences, *texts) for _, line in read_lines(path))
    train_word_lm(folder / "lm.arpa", (in_case(line, letter_case) for line in lines), order, prune)


def prepare_decoding_lang(
    folder: Path, lexicon: Path | str, corpus: Path, lang: Path, lm: Path, settings: LangSettings
) -> None:
    """Write `lang` again, with the further words of the language model that its tokens can spell.

    It also completes the corpus's summary.json, with the words of each set that cannot be said.
    """
    weighted = (lang / "lexiconp.txt").exists()
    entries = read_lexicon(lang / f"lexicon{'p' * weighted}.txt", literal=not weighted)
    tokens, trained = {token for e in entries for token in e.tokens}, {e.word for e in entries}
    modelled = set(_unigrams(lm)) - {BEGIN, END}
    source = _lexicon_source(lexicon, corpus / "lexicon.txt")
    more = pronounce(modelled - trained, source, settings.missing_words == "derive")
    entries += [e for e in more if e.word not in trained and tokens.issuperset(e.tokens)]
    prepare_phone_lang(folder, entries, silence_probability=settings.silence_probability)

    sayable, summary = (
        modelled & {e.word for e in entries},
        read_json(corpus / "summary.json")["sets"],
    )
    for split, sizes in summary.items():
        known = trained if split == "train" else sayable
        if split == "test" and (corpus / STM).exists():  # It is scored without regard to case.
            spoken = (s.words for s in read_stm(corpus / STM) if not s.is_ignored)
            counts = Counter(word.strip("(){/}@").upper() for words in spoken for word in words)
            known = {word.upper() for word in known}
            del counts[""]
        elif split == "train":
            counts = Counter(read_text(corpus / "sentences.txt").split())
        else:
            counts = Counter(chain(*read_transcripts(corpus / f"{split}.txt", "text").values()))
        within = "both the lexicon and the language model"
        unknown = _unknown_words(counts, known, settings, f"the {split} set", within)
        sizes.update(words=counts.total(), unknown_words=unknown.total())
    write_json(folder / "summary.json", {"sets": summary})


def _unknown_words(
    counts: Counter[str], known: set[str], settings: LangSettings, name: str, within: str
) -> Counter[str]:
    if not counts:
        raise InputError(f"the transcripts of {name} hold no words")
    unknown = Counter({word: count for word, count in counts.items() if word not in known})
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


def _unigrams(arpa: Path) -> Iterator[str]:
    lines = dropwhile("\\data\\".__ne__, (line for _, line in read_lines(arpa)))
    after = islice(dropwhile("\\1-grams:".__ne__, lines), 1, None)
    return (line.split()[1] for line in takewhile(lambda s: s[0] != "\\", after))
