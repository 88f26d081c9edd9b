"""The memory of the steps of `icefall-ts run` that grows with the corpus.

    python -m benchmarks.large_corpus $ICEFALL_TS_DATA/corpora/mini_librispeech --hours 100

The corpus is made up: utterances of 12 s, each with a file of its own and 33 words drawn singly
from Mini LibriSpeech's transcripts. No audio is decoded. Each step runs in a fork, on Linux.
"""

import argparse
import json
import logging
import multiprocessing
import os
import resource
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import lhotse  # noqa: F401  Its import is no part of any step.
import numpy as np

from benchmarks.measure import duration, print_table, time_and_memory
from icefall_ts.formats.archive import write_archive
from icefall_ts.formats.files import read_lines, write_lines
from icefall_ts.recipe.data.batches import Epoch, Split
from icefall_ts.recipe.data.language import prepare_lang, prepare_word_piece_lang
from icefall_ts.recipe.data.prepare import prepare_corpus
from icefall_ts.recipe.data.word_lm import train_word_lm
from icefall_ts.recipe.settings.data import CorpusSettings, LangSettings
from icefall_ts.recipe.settings.training import AugmentationSettings
from icefall_ts.trees import Alignment, load_alignments, save_alignments

SECONDS, WORDS, PHONES, FRAMES, BINS = 12, 33, 130, 400, 40


def write_texts(folder: Path, corpus: Path, ids: list[str]) -> None:
    lines = (
        line for path in sorted(corpus.glob("train/*/*/*.txt")) for _, line in read_lines(path)
    )
    words, rng = np.array([w for line in lines for w in line.split()[1:]]), np.random.default_rng(0)
    texts = [" ".join(rng.choice(words, WORDS)) for _ in ids]
    write_lines(folder / "sentences", texts)
    write_lines(folder / "text", map(" ".join, zip(ids, texts)))


def write_cuts(folder: Path) -> None:
    def cuts(split: str, count: int | None) -> Iterator[str]:
        for number, line in list(read_lines(folder / "text"))[:count]:
            name, text = f"{split}-{line}".split(maxsplit=1)
            (audio := folder / f"{name}.flac").touch()
            source = {"type": "file", "channels": [0], "source": str(audio)}
            shared = {"id": name, "duration": float(SECONDS)}
            sizes = {"sampling_rate": 16000, "num_samples": 16000 * SECONDS}
            span = shared | {"start": 0.0, "channel": 0}
            said = span | {"recording_id": name, "text": text, "speaker": f"s{number // 100}"}
            recording = shared | sizes | {"sources": [source]}
            parts = {"supervisions": [said], "recording": recording}
            yield json.dumps(span | parts | {"type": "MonoCut"})

    for split, count in {"train": None, "dev": 1, "test": 1}.items():
        write_lines(folder / f"cuts_{split}.jsonl", cuts(split, count))


def write_speech(folder: Path, ids: list[str]) -> None:
    index = {"ids": ids, "lengths": np.full(len(ids), 3 * FRAMES), "bins": BINS}
    write_archive(folder / "train.npz", "features", 1, index)
    (folder / "train.f16").touch()
    os.truncate(folder / "train.f16", len(ids) * 3 * FRAMES * BINS * 2)  # It takes no room.
    rng, alignments = np.random.default_rng(0), []
    for _ in range(1000):
        starts = np.zeros(FRAMES, bool)
        starts[[0, *rng.choice(np.arange(1, FRAMES), PHONES - 1, replace=False)]] = True
        alignments.append(Alignment(rng.integers(1, 41, PHONES), starts.cumsum() - 1, ~starts))
    save_alignments(folder / "ali.npz", {name: alignments[n % 1000] for n, name in enumerate(ids)})


def begin_training(folder: Path) -> None:
    """What `train_system` holds when an epoch begins."""
    utterances = Split(folder / "train.npz", folder / "text").load()
    aligned = load_alignments(folder / "ali.npz")
    utterances = [replace(u, alignment=aligned[u.name]) for u in utterances]
    Epoch(utterances, 600, AugmentationSettings(), np.random.default_rng(0))


def in_a_fork(work: Callable[[], Any]) -> tuple[float, float]:
    """CPU seconds, and the MB of the step or of the largest program that it starts."""

    def measured() -> None:
        seconds, megabytes = time_and_memory(work)
        started = resource.getrusage(resource.RUSAGE_CHILDREN)
        results.put((seconds + started.ru_utime, max(megabytes, started.ru_maxrss * 1024 / 1e6)))

    context = multiprocessing.get_context("fork")
    results, process = context.SimpleQueue(), context.Process(target=measured)
    process.start()
    process.join()
    if process.exitcode:
        raise ChildProcessError(f"a step ended with status {process.exitcode}")
    return results.get()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--hours", type=int, default=100)
    parser.add_argument("--steps", default="corpus,phones,pieces,lm,rank")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    ids = [f"utterance-{number:07}" for number in range(args.hours * 3600 // SECONDS)]
    with tempfile.TemporaryDirectory() as scratch:
        folder, rows = Path(scratch), []
        out, text, lexicon = folder / "out", folder / "sentences", args.corpus / "lexicon.txt"
        inputs = {"corpus": partial(write_cuts, folder), "rank": partial(write_speech, folder, ids)}
        steps = {
            "corpus": lambda: prepare_corpus(out, "lhotse", folder, CorpusSettings(), {}),
            "phones": lambda: prepare_lang(out / "phones", lexicon, out, text, LangSettings()),
            "pieces": lambda: prepare_word_piece_lang(out / "pieces", None, text, LangSettings()),
            "lm": lambda: train_word_lm(out / "lm.arpa", (s for _, s in read_lines(text)), 3),
            "rank": lambda: begin_training(folder),
        }
        in_a_fork(partial(write_texts, folder, args.corpus, ids))
        for name in args.steps.split(","):
            if name in inputs:
                in_a_fork(inputs[name])
            seconds, megabytes = in_a_fork(steps[name])
            rows.append([name, duration(seconds), f"{megabytes:.0f} MB"])
    print_table([f"{args.hours} hours", "CPU time", "Memory"], rows)


if __name__ == "__main__":
    main()
