"""The inputs of the loss benchmarks, built from the data that ICEFALL_TS_DATA names."""

import argparse
import os
import random
from pathlib import Path

import numpy as np
import soundfile
import torch

from icefall_ts import InputError, Scores
from icefall_ts.compile import (
    prepare_bpe_lang,
    prepare_phone_lang,
    token_sequences,
    write_token_lm,
)
from icefall_ts.compile.lang import Lang
from icefall_ts.formats import read_frame_scores, read_transcripts
from icefall_ts.recipe.corpora.ami import read_annotations
from icefall_ts.recipe.data.pronunciations import CMUDICT, pronounce
from icefall_ts.trees import Tree, TreeStats, cluster_questions, grow_tree

GRAPHS = {"wsj_den": "graphs/wsj_den.fst.txt", "swedish_chain": "graphs/swedish_chain/den.fst"}


def data_folder(parser: argparse.ArgumentParser) -> Path:
    if not os.environ.get("ICEFALL_TS_DATA"):
        parser.error("set ICEFALL_TS_DATA to the folder of reference/, graphs/ and corpora/")
    return Path(os.environ["ICEFALL_TS_DATA"])


def librispeech_texts(data: Path) -> dict[Path, str]:
    """The transcript of each recording in Mini LibriSpeech's training set."""
    texts = {}
    for path in sorted((data / "corpora/mini_librispeech/train").glob("*/*/*.txt")):
        for name, words in read_transcripts(path, "text").items():
            texts[path.with_name(f"{name}.opus")] = " ".join(words)
    return texts


def librispeech_lang(folder: Path, data: Path) -> Path:
    """CMUdict's phones with optional silence, 42 outputs in all, and a bigram P."""
    prepare_phone_lang(folder, data / "corpora/mini_librispeech/lexicon.txt")
    write_token_lm(folder, token_sequences(folder, librispeech_texts(data).values()), 2)
    return folder


def librispeech_batch(data: Path, size: int) -> tuple[list[str], list[int]]:
    """Random utterances of up to 528 frames of 30 ms, longest first: transcripts and lengths."""
    utterances, chosen = list(librispeech_texts(data).items()), []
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
