"""The inputs of the loss benchmarks, built from the data that ICEFALL_TS_DATA names."""

import random
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from icefall_ts.compile import (
    prepare_bpe_lang,
    prepare_phone_lang,
    token_sequences,
    write_token_lm,
)
from icefall_ts.compile.lang import Lang
from icefall_ts.recipe.corpora.ami import read_annotations
from icefall_ts.recipe.data.pronunciations import CMUDICT, pronounce
from icefall_ts.trees import Tree, TreeStats, cluster_questions, grow_tree


def random_scores(batch: int, frames: int, outputs: int, spread: float = 1.0) -> Tensor:
    """What an untrained model puts out."""
    return (spread * torch.randn(batch, frames, outputs)).log_softmax(dim=2).requires_grad_()


class Transcripts:
    """Runs of words from real text. No run comes twice, so no numerator is ever cached."""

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


def ami_sentences(data: Path) -> list[str]:
    """The sentences of AMI's full-corpus-ASR training meetings."""
    from lhotse.recipes.ami import PARTITIONS

    segments = read_annotations(data / "corpora/ami", PARTITIONS["full-corpus-asr"]["train"])
    return [" ".join(segment.words) for segment in segments]


def phone_lang(folder: Path, sentences: list[str], order: int) -> Path:
    words = {word for sentence in sentences for word in sentence.split()}
    prepare_phone_lang(folder, pronounce(words, CMUDICT, derive=True))
    write_token_lm(folder, token_sequences(folder, sentences), order)
    return folder


def bpe_lang(folder: Path, sentences: list[str], size: int) -> Path:
    prepare_bpe_lang(folder, sentences, size)
    write_token_lm(folder, token_sequences(folder, sentences), 2)
    return folder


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
