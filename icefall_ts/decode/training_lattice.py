"""Lattices of training speech, in a form that serves models with any tree."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from icefall_ts.compile.decoding import DecodingGraph
from icefall_ts.compile.vocabulary import Vocabulary
from icefall_ts.compile.word_graph import WordGraph, spell_out
from icefall_ts.decode.lattice import Lattice
from icefall_ts.decode.oracle import oracle_path
from icefall_ts.decode.search import BeamSearch
from icefall_ts.decode.transcript_paths import transcript_arcs, without_transcript
from icefall_ts.engine import Scores
from icefall_ts.errors import InputError
from icefall_ts.formats.arpa import BEGIN, END, ArpaModel
from icefall_ts.formats.files import PathLike
from icefall_ts.trees.tree import Tree

T = TypeVar("T")


def check_pronunciations(pronunciations: str) -> None:
    if pronunciations not in ("all", "best"):
        raise InputError(f'pronunciations must be "all" or "best", not {pronunciations!r}')


class TimedPhone(NamedTuple):
    """A phone, or a run of blanks with token 0, from its `first` frame to before `end`."""

    token: int
    first: int
    end: int


@dataclass(frozen=True, eq=False)
class TrainingLattice:
    """A word lattice that knows the frames of each phone, and nothing of any tree.

    Attributes:
        lattice: Its alignments hold, for each frame, twice the token id (0 for CTC's blank),
            plus one where a phone begins. `write_lattices` stores it in a .npz file, and
            `TrainingLattice(lattice)` brings it back.
    """

    lattice: Lattice
    _derived: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        lattice = self.lattice
        if lattice.is_empty:
            return
        if lattice.alignments is None:
            raise InputError("a training lattice needs alignments; keep lattices in a .npz file")
        marks = np.concatenate(lattice.alignments)
        sizes = np.array([len(frames) for frames in lattice.alignments])
        before = np.roll(marks, 1)
        before[(np.cumsum(sizes) - sizes)[sizes > 0]] = -2
        if (marks < 0).any() or ((marks % 2 == 0) & (marks // 2 != before // 2)).any():
            raise InputError(
                "the lattice's alignments are not phone marks; convert a decoder's lattice with "
                "TrainingLattice.from_search"
            )
        if (self.state_frames[lattice.dst] != self.state_frames[lattice.src] + sizes).any():
            raise InputError("the paths of a training lattice must have the same number of frames")

    @classmethod
    def from_search(cls, lattice: Lattice, graph: DecodingGraph) -> "TrainingLattice":
        """Convert what a `BeamSearch` of `graph` found."""
        if lattice.is_empty:
            return cls(lattice)
        arcs, labels = graph.aligned_labels(lattice.alignments, lattice.num_arcs)
        marks = (2 * graph.phones[labels] + graph.phone_starts(labels, arcs)).astype(np.int32)
        ends = np.cumsum(np.bincount(arcs, minlength=lattice.num_arcs))
        return cls(replace(lattice, alignments=tuple(np.split(marks, ends[:-1]))))

    @cached_property
    def state_frames(self) -> np.ndarray:
        """[S]: the number of frames before each state."""
        sizes = np.array([len(frames) for frames in self.lattice.alignments or ()])
        return self.lattice.forward(sizes, best=True).astype(np.int64)

    def phones(self, arc: int) -> list[TimedPhone]:
        """The phones and runs of blanks of an arc."""
        assert self.lattice.alignments is not None
        marks = self.lattice.alignments[arc].tolist()
        offset = int(self.state_frames[self.lattice.src[arc]])
        starts = [frame for frame, mark in enumerate(marks) if mark % 2]
        return [
            TimedPhone(marks[start] // 2, offset + start, offset + end)
            for start, end in zip(starts, [*starts[1:], len(marks)])
        ]

    def path_of(self, words: Sequence[str]) -> np.ndarray | None:
        """The arcs of the best path that says `words`, or None if none does."""

        def find() -> np.ndarray | None:
            closest = oracle_path(self.lattice, words)
            return closest.arcs if len(closest.arcs) and closest.words == tuple(words) else None

        return self.derived(("path", *words), find)

    def arcs_of(self, words: Sequence[str]) -> np.ndarray:
        """The arcs of all the paths that say `words`, as with different pronunciations."""
        return self.derived(("all paths", *words), lambda: transcript_arcs(self.lattice, words))

    def derived(self, key: Hashable, build: Callable[[], T]) -> T:
        """`build()`, computed once and kept for as long as this lattice lives."""
        if key not in self._derived:
            self._derived[key] = build()
        return self._derived[key]


class LatticeGenerator:
    """Decodes training speech with a unigram, which admits more competitors than a real LM does.

    Args:
        lang_dir, topology, tree: Those of the model that gives the scores.
        texts: The training transcripts, from which the unigram is counted.
        oov: The word that stands in for those that the lexicon lacks.
        pronunciations: A lattice holds the "best" pronunciation of each word sequence, or "all"
            that are within its beam. With "all", the transcript has those within the beam of its
            own best, however far that is behind.
        search_options: For `BeamSearch`.

    Attributes:
        language_model: The unigram.
    """

    def __init__(
        self,
        lang_dir: PathLike,
        texts: Iterable[str],
        topology: str = "ctc",
        tree: Tree | None = None,
        oov: str = "<UNK>",
        *,
        pronunciations: str = "best",
        **search_options: Any,
    ) -> None:
        check_pronunciations(pronunciations)
        self._all_pronunciations = pronunciations == "all"
        if self._all_pronunciations:
            search_options["keep_pronunciations"] = True
        self._vocabulary, self._oov = Vocabulary.from_lang(lang_dir), oov
        self._topology, self._tree, self._options = topology, tree, search_options
        self.language_model = _unigram([self._words(text) for text in texts])
        graph = DecodingGraph.compile(lang_dir, self.language_model, topology, tree)
        self._search = BeamSearch(graph, **search_options)

    def generate(self, scores: Any, texts: Sequence[str] | None = None) -> list[TrainingLattice]:
        """The lattice of each utterance; an empty one where no path fits its frames.

        Args:
            scores: A `Scores` or a k2.DenseFsaVec.
            texts: If given, each lattice is made to hold its transcript: see `with_transcript`.
        """
        scores = Scores.of(scores)
        if texts is not None and (isinstance(texts, str) or len(texts) != len(scores)):
            raise InputError(f"texts must be a list of {len(scores)} transcripts, one an utterance")
        lattices = _lattices(self._search, scores)
        if texts is None:
            return lattices
        return [
            self.with_transcript(lattice, log_probs[:length], text)
            for lattice, log_probs, length, text in zip(
                lattices, scores.log_probs, scores.host_lengths, texts
            )
        ]

    def with_transcript(
        self, lattice: TrainingLattice, log_probs: Any, text: str
    ) -> TrainingLattice:
        """Add the transcript's best path under `log_probs` [T, C], if the search missed it.

        With all pronunciations, a search of the transcript alone gives its paths, in place of any
        that the lattice has. A transcript that is too long for its frames cannot be added.
        """
        words = self._words(text)
        unpruned: dict[str, Any] = {"beam": 1e9, "max_active": 2**40, "threads": 1}
        if self._all_pronunciations:
            competitors = without_transcript(lattice.lattice, words)
        elif lattice.path_of(words) is None:
            competitors, unpruned["lattice_beam"] = lattice.lattice, 0.0
        else:
            return lattice
        graph = DecodingGraph.build(self._sentence(words), self._topology, self._tree)
        search = BeamSearch(graph, **self._options | unpruned)
        (forced,) = _lattices(search, Scores(log_probs[None], [len(log_probs)]))
        return TrainingLattice(_side_by_side(competitors, forced.lattice))

    def _words(self, text: str) -> list[str]:
        known = self._vocabulary.variants
        words = known.words_of(text)
        if self._oov not in known and (unknown := [word for word in words if word not in known]):
            raise InputError(f"the lexicon has neither {unknown[0]!r} nor {self._oov!r} for it")
        return [word if word in known else self._oov for word in words]

    def _sentence(self, words: Sequence[str]) -> WordGraph:
        """The ways to say one sentence, weighted as they are in the search's graph."""
        model = self.language_model
        if unseen := [word for word in words if word not in model.ids]:
            raise InputError(f"{unseen[0]!r} is not in the texts that the unigram was counted from")
        *scores, ending = (model.step((), model.ids[word])[0] for word in (*words, END))
        arcs = ((n, n + 1, word, score) for n, (word, score) in enumerate(zip(words, scores)))
        return spell_out(self._vocabulary, arcs, len(words), ending)


def _unigram(sentences: Sequence[Sequence[str]]) -> ArpaModel:
    """Relative frequencies, the sentence's end among them."""
    counts = Counter(word for words in sentences for word in (*words, END))
    if len(counts) < 2:
        raise InputError("the texts hold no words to count a unigram from")
    words = sorted(counts)
    log_probs = np.log([counts[word] for word in words]) - np.log(counts.total())
    ids = np.arange(len(words) + 1, dtype=np.int32)[:, None]
    return ArpaModel([*words, BEGIN], [ids], [np.append(log_probs, -99.0)], [np.zeros(len(ids))])


def _lattices(search: BeamSearch, scores: Scores) -> list[TrainingLattice]:
    found = (each.lattice if each.complete else Lattice.empty() for each in search.decode(scores))
    return [TrainingLattice.from_search(lattice, search.graph) for lattice in found]


def _side_by_side(first: Lattice, second: Lattice) -> Lattice:
    """The paths of both, between one start and one end."""
    if first.is_empty or second.is_empty:
        return second if first.is_empty else first
    assert first.times is not None and second.times is not None
    last = first.num_states - 1
    number = np.arange(second.num_states) + first.num_states
    number[[0, -1]] = 0, last
    return Lattice.from_arcs(
        np.append(first.src, number[second.src]),
        np.append(first.dst, number[second.dst]),
        first.words + second.words,
        np.append(first.acoustic, second.acoustic),
        np.append(first.lm, second.lm),
        {last: 0.0},
        times=np.append(first.times, second.times),
        alignments=[*(first.alignments or ()), *(second.alignments or ())],
    )
