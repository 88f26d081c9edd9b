"""LG: the token sequences that a lexicon and a language model allow.

It is an acceptor. Each word's tokens, and the optional silence after them, are followed by an
*ending*: a symbol that takes no frame and names the pronunciation. Endings do the work of
disambiguation symbols, and determinisation cannot move them as it would move output labels.
"""

import logging
import subprocess
import sys
import tempfile
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from icefall_ts.compile.vocabulary import Vocabulary
from icefall_ts.engine.graph import EPSILON, Graph
from icefall_ts.errors import InputError, require
from icefall_ts.formats.archive import read_archive, write_archive
from icefall_ts.formats.arpa import BEGIN, END, ArpaModel, read_arpa, write_arpa
from icefall_ts.formats.files import PathLike
from icefall_ts.formats.openfst import read_fst
from icefall_ts.formats.symbols import write_symbols

logger = logging.getLogger(__name__)

_FORMAT_VERSION = 1
# OpenFst rounds weights to this. Its default, 1e-3, would show in a lattice's LM scores.
_DELTA = 2.0**-20
_RUN_KALDILM = (
    "import sys, kaldilm; kaldilm.arpa2fst(sys.argv[1], sys.argv[2], disambig_symbol='#0', "
    "read_symbol_table=sys.argv[3])"
)


@dataclass(frozen=True, eq=False)
class WordGraph:
    """The part of a decoding graph that no acoustic model affects, and the slow part to build.

    Attributes:
        graph: its labels are token ids.
        endings: [A], the ending on each epsilon arc, as `Vocabulary` numbers them, or -1.
        missing_words: the language model's words that the lexicon lacks.
    """

    graph: Graph
    endings: np.ndarray
    vocabulary: Vocabulary
    missing_words: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        self.vocabulary.check_endings(self.endings, self.graph)

    @classmethod
    def compile(
        cls, lang_dir: PathLike, arpa: PathLike | ArpaModel, exclude: Collection[str] = ()
    ) -> "WordGraph":
        """Compose, determinise and minimise.

        Args:
            lang_dir: a lang directory, as `Vocabulary.from_lang` reads it.
            arpa: the word language model.
            exclude: words never to recognise, such as <UNK>.
        """
        vocabulary = Vocabulary.from_lang(lang_dir)
        model = arpa if isinstance(arpa, ArpaModel) else read_arpa(arpa)
        name = "the language model" if arpa is model else arpa
        wanted = [word for word in model.words if word not in (BEGIN, END, *exclude)]
        # Two spellings of a word are two words of the model, and only one is the lexicon's.
        sayable = {model.ids.spelling(word) for word in vocabulary.variants}
        words = [word for word in wanted if word in sayable]
        missing = tuple(word for word in wanted if word not in sayable)
        if not words:
            raise InputError(
                f"no word of {name} is in the lexicon of {lang_dir}; compare the spelling and "
                f"case of {list(missing[:3])} with {list(vocabulary.variants)[-3:]}"
            )
        if missing:
            logger.warning(
                "%d of the %d words of %s are not in the lexicon, and cannot be recognised: %s",
                len(missing),
                len(wanted),
                name,
                " ".join(missing[:10]) + (" ..." if len(missing) > 10 else ""),
            )
        with tempfile.TemporaryDirectory(prefix="icefall_ts-") as folder:
            fst = read_fst(_compose(vocabulary, model, words, Path(folder)))
        num_tokens = len(vocabulary.tokens)
        label = np.where((fst.ilabel > 0) & (fst.ilabel < num_tokens), fst.ilabel, EPSILON)
        graph = Graph(fst.src, fst.dst, label, -fst.cost, -fst.final_cost, fst.start)
        return cls(graph, np.maximum(fst.ilabel - num_tokens - 1, -1), vocabulary, missing)

    def save(self, path: PathLike) -> None:
        """Store the graph in a versioned file."""
        own = {"endings": self.endings, "missing_words": self.missing_words}
        fields = {**self.graph.__getstate__(), **self.vocabulary.to_fields(), **own}
        write_archive(path, "word_graph", _FORMAT_VERSION, fields)

    @classmethod
    def load(cls, path: PathLike) -> "WordGraph":
        """Read what `save` stored."""
        stored = read_archive(path, "word_graph", _FORMAT_VERSION)
        try:
            missing = tuple(stored["missing_words"])
            return cls(stored_graph(stored), stored["endings"], Vocabulary.of(stored), missing)
        except (AttributeError, TypeError, ValueError) as error:
            raise InputError(f"{path}: damaged word graph: {error}") from error


def spell_out(
    vocabulary: Vocabulary,
    word_arcs: Iterable[tuple[int, int, str, float]],
    end: int,
    end_weight: float = 0.0,
) -> WordGraph:
    """Every way to say a small grammar, whose states run from 0 to the final one, `end`.

    Args:
        word_arcs: each (src, dst, word or "", log weight).
    """
    start = end + 1
    arcs, spare = vocabulary.spell(0, start, 0, start + 1)
    for src, dst, word, score in word_arcs:
        if word in ("", BEGIN, END):
            arcs.append((src, dst, EPSILON, -1, score))
            continue
        if word not in vocabulary.variants:
            raise InputError(f"the lattice has the word {word!r}, which the lexicon lacks")
        for pronunciation in vocabulary.variants[word]:
            spelling, spare = vocabulary.spell(pronunciation, src, dst, spare)
            for tail, head, token, ending, weight in spelling:
                arcs.append((tail, head, token, ending, weight + score if tail == src else weight))
    tails, heads, tokens, endings, weights = map(np.array, zip(*arcs))
    final = np.where(np.arange(spare) == end, end_weight, -np.inf)
    return WordGraph(Graph(tails, heads, tokens, weights, final, start), endings, vocabulary)


def stored_graph(stored: dict[str, Any]) -> Graph:
    """The graph among the fields of an archive."""
    return Graph(
        **{key: stored[key] for key in ("src", "dst", "label", "weight", "final", "start")}
    )


def _compose(vocabulary: Vocabulary, model: ArpaModel, words: list[str], folder: Path) -> Path:
    """Write LG. Its labels are the tokens, then back-off, then the endings."""
    kaldifst = require("kaldifst", "Install it with `pip install kaldifst`.")
    grammar = kaldifst.StdVectorFst.read(str(_grammar(model, words, folder)))
    lexicon = kaldifst.compile("".join(_lexicon_lines(vocabulary, words)), acceptor=False)
    erase = "".join(f"0 0 {word} 0\n" for word in range(1, len(words) + 2))
    eraser = kaldifst.compile(erase + "0\n", acceptor=False)
    grammar = kaldifst.compose(grammar, eraser, match_side="right")
    kaldifst.arcsort(grammar, "ilabel")
    kaldifst.arcsort(lexicon, "olabel")
    composed = kaldifst.compose(lexicon, grammar)
    if composed.num_states == 0:
        raise InputError("the language model and the lexicon allow no sentence")
    kaldifst.determinize_star(composed, delta=_DELTA)
    kaldifst.minimize_encoded(composed, delta=_DELTA)
    kaldifst.StdConstFst(composed).write(str(folder / "LG.fst"))
    return folder / "LG.fst"


def _grammar(model: ArpaModel, words: list[str], folder: Path) -> Path:
    """Write G, in which words[i] is label i + 1 and the next label marks back-off.

    kaldilm ends its process on input that it dislikes. So it gets a process of its own, and a
    tidy copy of the model in which the words are numbers.
    """
    names = {word: str(label) for label, word in enumerate(words, start=1)}
    usable = np.array([word in names for word in model.words])
    begins, ends = (np.arange(len(usable)) == model.ids[marker] for marker in (BEGIN, END))
    kept = []
    for rows in model.ngrams:
        allowed = usable[rows]
        allowed[:, 0] |= begins[rows[:, 0]]
        allowed[:, -1] |= ends[rows[:, -1]]
        kept.append(allowed.all(axis=1))
    ngrams, log_probs, backoffs = (
        [table[keep] for table, keep in zip(by_order, kept)]
        for by_order in (model.ngrams, model.log_probs, model.backoffs)
    )
    numbered = [names.get(word, word) for word in model.words]
    write_arpa(folder / "lm.arpa", ArpaModel(numbered, ngrams, log_probs, backoffs))
    symbols = ["<eps>", *names.values(), "#0", BEGIN, END]
    write_symbols(folder / "words.txt", {symbol: i for i, symbol in enumerate(symbols)})
    files = [str(folder / name) for name in ("lm.arpa", "G.fst", "words.txt")]
    run = subprocess.run([sys.executable, "-c", _RUN_KALDILM, *files], capture_output=True)
    if run.returncode:
        said = " ".join(run.stderr.decode(errors="replace").strip().splitlines()[-2:])
        raise InputError(f"kaldilm failed on the language model (status {run.returncode}): {said}")
    return folder / "G.fst"


def _lexicon_lines(vocabulary: Vocabulary, words: list[str]) -> Iterator[str]:
    """L in OpenFst's text format. Words begin and end in state 1."""
    back_off, num_states = len(vocabulary.tokens), 2
    entries = [(0, 0, 0)]
    entries += [(1, i + 1, p) for i, word in enumerate(words) for p in vocabulary.variants[word]]
    for state, word, pronunciation in entries:
        arcs, num_states = vocabulary.spell(pronunciation, state, 1, num_states)
        for src, dst, token, ending, weight in arcs:
            label = token if ending < 0 else back_off + 1 + ending
            yield f"{src} {dst} {label} {word if src == state else 0} {-weight!r}\n"
    yield f"1 1 {back_off} {len(words) + 1}\n1\n"
