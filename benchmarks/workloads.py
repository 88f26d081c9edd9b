"""The inputs of the loss benchmarks: from ICEFALL_TS_DATA where it has them, and else made up."""

import os
import random
from functools import cached_property
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import torch

from icefall_ts import Graph, InputError, MmiTrainingGraphCompiler, Scores
from icefall_ts.cli.doctor_workloads import made_up_language
from icefall_ts.compile import prepare_phone_lang, token_sequences, write_token_lm
from icefall_ts.compile.lang import Lang
from icefall_ts.formats import Pronunciation, read_frame_scores, read_transcripts
from icefall_ts.trees import Tree, TreeStats, cluster_questions, grow_tree

GRAPHS = {"wsj_den": "graphs/wsj_den.fst.txt", "swedish_chain": "graphs/swedish_chain/den.fst"}


class Language(NamedTuple):
    lang_dir: Path
    text: str  # Running words.


class Workloads:
    """Builds each input on first use, in `scratch`, and prints where it is from.

    Attributes:
        made_up: The names of the inputs for which a stand-in of about their size was built.
    """

    def __init__(self, scratch: Path) -> None:
        self._scratch, self._graphs = scratch, dict[str, Graph]()
        self.made_up: set[str] = set()

    def _find(self, name: str, below_data: str) -> Path | None:
        data = os.environ.get("ICEFALL_TS_DATA")
        if data and Path(data, below_data).exists():
            print(f"{name}: from {below_data} in ICEFALL_TS_DATA.", flush=True)
            return Path(data, below_data)
        cause = f"ICEFALL_TS_DATA lacks {below_data}" if data else "ICEFALL_TS_DATA is not set"
        print(f"{name}: made up, since {cause}.", flush=True)
        self.made_up.add(name)
        return None

    def _made_up_phones(self, name: str, outputs: int = 42, order: int = 2) -> Language:
        words = made_up_language(self._scratch / name, outputs, 4, "SIL", order)
        return Language(self._scratch / name, " ".join(words))

    @cached_property
    def bpe(self) -> Language:
        """500 tokens and a bigram."""
        if lang_dir := self._find("bpe", "reference/lang_bpe_500"):
            return Language(lang_dir, (lang_dir / "transcript_words.txt").read_text())
        words = made_up_language(self._scratch / "bpe", 500, 2, None)
        return Language(self._scratch / "bpe", " ".join(words))

    @cached_property
    def phone_language(self) -> Language:
        """42 outputs and a bigram."""
        if self._librispeech is None:
            return self._made_up_phones("phones")
        (corpus, texts), lang_dir = self._librispeech, self._scratch / "phones"
        prepare_phone_lang(lang_dir, corpus / "lexicon.txt")
        write_token_lm(lang_dir, token_sequences(lang_dir, texts.values()), 2)
        return Language(lang_dir, " ".join(texts.values()))

    @cached_property
    def phones(self) -> tuple[Path, list[str], list[int]]:
        """That lang directory, and 32 transcripts with their lengths, longest first."""
        lang_dir, text = self.phone_language
        if self._librispeech is not None:
            return lang_dir, *librispeech_batch(self._librispeech[1], 32)
        lengths = np.linspace(528, 280, 32).astype(int).tolist()
        words = text.split()
        texts_of = [" ".join(words[100 * n :][: frames // 14]) for n, frames in enumerate(lengths)]
        return lang_dir, texts_of, lengths

    @cached_property
    def _librispeech(self) -> tuple[Path, dict[Path, str]] | None:
        corpus = self._find("phones", "corpora/mini_librispeech")
        return None if corpus is None else (corpus, librispeech_texts(corpus))

    def graph(self, name: str) -> Graph:
        """One of `GRAPHS`. A stand-in is a chain trigram, with a tree for `swedish_chain`."""
        if name not in self._graphs:
            if path := self._find(name, GRAPHS[name]):
                self._graphs[name] = Graph.from_openfst(path)
            else:
                has_tree = name == "swedish_chain"
                lang_dir, _ = self._made_up_phones(name, 56 if has_tree else 43, order=3)
                tree = biphone_trees(lang_dir, 3536, 1)[0] if has_tree else None
                compiler = MmiTrainingGraphCompiler(lang_dir, topology="chain", tree=tree)
                self._graphs[name] = compiler.denominator
        return self._graphs[name]

    def meetings(self, order: int) -> Language:
        """Phones, with an n-gram from the sentences of AMI's training meetings."""
        if self._ami_sentences is None:
            return self._made_up_phones(f"meetings-{order}", order=order)
        lang_dir = self._scratch / f"meetings-{order}"
        prepare_phone_lang(lang_dir, self._ami_lexicon)
        write_token_lm(lang_dir, token_sequences(lang_dir, self._ami_sentences), order)
        return Language(lang_dir, " ".join(self._ami_sentences))

    @cached_property
    def _ami_sentences(self) -> list[str] | None:
        if not (corpus := self._find("meetings", "corpora/ami")):
            return None
        from lhotse.recipes.ami import PARTITIONS

        from icefall_ts.recipe.corpora.ami import read_annotations

        segments = read_annotations(corpus, PARTITIONS["full-corpus-asr"]["train"])
        return [" ".join(segment.words) for segment in segments]

    @cached_property
    def _ami_lexicon(self) -> list[Pronunciation]:
        from icefall_ts.recipe.data.pronunciations import CMUDICT, pronounce

        words = {word for sentence in self._ami_sentences or () for word in sentence.split()}
        return pronounce(words, CMUDICT, derive=True)


def librispeech_texts(corpus: Path) -> dict[Path, str]:
    """The transcript of each recording in Mini LibriSpeech's training set."""
    texts = {}
    for path in sorted((corpus / "train").glob("*/*/*.txt")):
        for name, words in read_transcripts(path, "text").items():
            texts[path.with_name(f"{name}.opus")] = " ".join(words)
    return texts


def librispeech_batch(texts: dict[Path, str], size: int) -> tuple[list[str], list[int]]:
    """Random utterances of up to 528 frames of 30 ms, longest first: transcripts and lengths."""
    import soundfile

    utterances, chosen = list(texts.items()), []
    random.Random(0).shuffle(utterances)
    while len(chosen) < size:
        path, text = utterances.pop(0)
        frames = int(soundfile.info(path).duration / 0.03)
        if frames <= 528:
            chosen.append((frames, text))
    chosen.sort(reverse=True)
    return [text for _, text in chosen], [frames for frames, _ in chosen]


def stored_batch(scores_file: Path, text_file: Path, size: int) -> tuple[list[str], Scores]:
    """The first utterances of a file of a real model's frame scores, longest first."""
    stored, transcripts = read_frame_scores(scores_file), read_transcripts(text_file)
    frames = {name: torch.from_numpy(stored[name]) for name in list(stored)[:size]}
    if not frames:
        raise InputError(f"{scores_file}: holds no utterances")
    names = sorted(frames, key=lambda name: -len(frames[name]))
    for name in names:
        if name not in transcripts:
            raise InputError(f"{text_file}: lacks {name}, an utterance of {scores_file}")
    x = torch.nn.utils.rnn.pad_sequence([frames[name] for name in names], batch_first=True)
    scores = Scores(x.requires_grad_(), [len(frames[name]) for name in names])
    return [" ".join(transcripts[name]) for name in names], scores


def as_dense_fsa_vec(x: torch.Tensor, lengths: list[int]) -> SimpleNamespace:
    """The two members of a k2.DenseFsaVec that the losses read, without k2. `scores` is a leaf."""
    rows = [row for own, length in zip(x.detach(), lengths) for row in (own[:length], own[:1])]
    packed = torch.nn.functional.pad(torch.cat(rows), (1, 0), value=-np.inf)
    packed[np.cumsum(np.add(lengths, 1)) - 1] = torch.tensor([0] + [-np.inf] * x.size(2)).to(x)
    duration = torch.tensor(lengths, dtype=torch.int32)
    return SimpleNamespace(scores=packed.requires_grad_(), duration=duration)


class Transcripts:
    """Runs of words from a text. No run comes twice, so no numerator is ever cached."""

    def __init__(self, text: str, length: int) -> None:
        self._words, self._length, self._random = text.split(), length, random.Random(0)
        self._used: set[str] = set()

    def __call__(self, count: int) -> list[str]:
        texts: list[str] = []
        while len(texts) < count:
            first = self._random.randrange(len(self._words) - self._length)
            text = " ".join(self._words[first : first + self._length])
            if text not in self._used:
                self._used.add(text)
                texts.append(text)
        return texts

    def nbest(self, count: int) -> list[dict[str, float]]:
        """Lists of 16: all the ways to replace four words, at random places in a transcript."""
        lists = []
        for text in self(count):
            variants = [text.split()]
            for place in self._random.sample(range(self._length), 4):
                other = self._random.choice(self._words)
                variants += [[*words[:place], other, *words[place + 1 :]] for words in variants]
            lists.append({" ".join(words): -0.2 * rank for rank, words in enumerate(variants)})
        return lists


def biphone_trees(lang_dir: Path, leaves: int, count: int) -> list[Tree]:
    """Chain-topology trees, each grown on its own random statistics, so that they differ widely."""
    tokens, trees = Lang(lang_dir).tokens, []
    logical = np.indices((len(tokens), len(tokens) - 1, 2)).reshape(3, -1).T + np.array([0, 1, 0])
    for seed in range(count):
        rng, stats = np.random.default_rng(seed), TreeStats(tokens, 2, 2)
        occupancy = rng.random((64, len(logical))) ** 4 * 20
        stats.add_occupancy(rng.normal(size=(64, 8)), occupancy, logical[:, :2], logical[:, 2])
        trees.append(grow_tree(stats, leaves, cluster_questions(stats), min_count=1))
    return trees
