"""CPU time of tree growth and intersection, and of the token language model.

    python benchmarks/trees.py

The statistics are synthetic. With ICEFALL_TS_DATA set, the language model is estimated from the
AMI transcripts; otherwise that row is left out.
"""

import logging
import os
import re
import tarfile
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from icefall_ts.compile.prepare import prepare_phone_lang
from icefall_ts.compile.token_lm import token_sequences, write_token_lm
from icefall_ts.trees import Alignment, TreeStats, cluster_questions, grow_tree, intersect_trees


def timed(work: str, run: Callable[[], Any]) -> Any:
    start = time.process_time()
    result = run()
    print(f"{time.process_time() - start:7.2f} s  {work}", flush=True)
    return result


def statistics(num_phones: int, num_utterances: int) -> TreeStats:
    """Three-state triphones with 40-dimensional features and Zipf-like phone frequencies."""
    random = np.random.default_rng(0)
    stats = TreeStats(["<eps>", *map(str, range(num_phones))], 3, 3)
    sound = random.normal(size=(3, num_phones + 1, 3, 40)) * np.reshape([0.4, 1, 0.4], (3, 1, 1, 1))
    frequency = 1 / np.arange(3, num_phones + 3)
    steps = np.repeat(np.arange(300), 2)
    for _ in range(num_utterances):
        phones = 1 + random.choice(num_phones, 100, p=frequency / frequency.sum())
        alignment = Alignment(phones, steps // 3, steps % 3)
        contexts = alignment.contexts(3)
        mean = sum(sound[place, contexts[:, place], alignment.states] for place in range(3))
        stats.add(mean + random.normal(size=mean.shape), alignment)
    return stats


def trees(num_phones: int) -> None:
    stats = timed(
        f"make and accumulate 1.2M frames, {num_phones} phones",
        lambda: statistics(num_phones, 2000),
    )
    questions = timed(f"cluster questions from {stats}", lambda: cluster_questions(stats))
    greedy = timed("greedy tree, 4,000 leaves", lambda: grow_tree(stats, 4000, questions))
    other = timed("random tree, 4,000 leaves", lambda: grow_tree(stats, 4000, questions, n_best=5))
    both, _ = timed(f"intersect two of {greedy}", lambda: intersect_trees([greedy, other]))
    print(f"{'':11}{both.num_leaves} intersect states")
    contexts, states = stats.contexts[:: len(stats) // 100][:100].copy(), np.zeros(100, np.int32)
    greedy.leaves(contexts, states)
    timed(
        "10,000 look-ups of 100 contexts",
        lambda: [greedy.leaves(contexts, states) for _ in range(10_000)],
    )


def ami_sentences(archive: Path) -> list[str]:
    """The words of all meetings, split at the end of each sentence."""
    sentences = []
    with tarfile.open(archive) as tar:
        for member in tar:
            if member.name.endswith(".words.xml") and (file := tar.extractfile(member)):
                text = " ".join(word.text or "" for word in ElementTree.parse(file).iter("w"))
                parts = (re.findall(r"[A-Z']+", part) for part in re.split("[.?!]", text.upper()))
                sentences += [" ".join(words) for words in parts if words]
    return sentences


def token_lm(data: Path) -> None:
    texts = ami_sentences(data / "corpora/ami/annotations.tar.xz")
    words = sum(len(text.split()) for text in texts)
    with tempfile.TemporaryDirectory() as lang:
        lexicon = data / "corpora/mini_librispeech/lexicon.txt"
        timed(
            "lang directory from the LibriSpeech lexicon", lambda: prepare_phone_lang(lang, lexicon)
        )
        timed(
            f"phone 4-gram from {words:,} words of AMI",
            lambda: write_token_lm(lang, token_sequences(lang, texts), order=4),
        )


if __name__ == "__main__":
    logging.basicConfig(format="           %(message)s")
    trees(45)
    trees(280)
    if "ICEFALL_TS_DATA" in os.environ:
        token_lm(Path(os.environ["ICEFALL_TS_DATA"]))
