"""Word n-gram language models from text, with interpolated Kneser-Ney smoothing by kaldingram."""

import logging
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from icefall_ts.errors import InputError, require
from icefall_ts.formats.arpa import BEGIN, END, ArpaModel, read_arpa, write_arpa
from icefall_ts.formats.files import read_bytes, write_bytes, writing_to

logger = logging.getLogger(__name__)

_LARGE_TEXT = 55_000_000  # In bytes: the transcripts of 1,000 hours.


def train_word_lm(path: Path, sentences: Iterable[str], order: int, prune: float = 0.0) -> None:
    """Write an ARPA file whose vocabulary is that of `sentences`, and <UNK>.

    Args:
        prune: drop each n-gram without which perplexity rises by less than this share.
    """
    require("kaldingram", "Install it with: pip install 'icefall_ts[recipe]'")
    lines = (" ".join(w for w in line.split() if w not in (BEGIN, END)) for line in sentences)
    with tempfile.TemporaryDirectory(prefix="icefall_ts-") as scratch, writing_to(scratch):
        text, arpa, pruned = (Path(scratch, name) for name in ("text", "arpa", "pruned"))
        with open(text, "w", encoding="utf-8", newline="\n") as file:
            file.writelines(f"{line}\n" for line in lines if line)
            if not file.tell():
                raise InputError("a language model needs text with at least one word")
            if file.tell() > _LARGE_TEXT:
                logger.warning(
                    "counting the n-grams of %d MB of text may take over 8 GB of memory; to avoid "
                    "that, train the LM with KenLM or SRILM, and give it as lm.arpa",
                    file.tell() // 10**6,
                )
            file.write("<UNK>\n")  # Rescoring gives its probability to another model's words.
        _kaldingram("train", "--ngram-order", order, "--text", text, "--lm", arpa)
        write_arpa(arpa, _interpolated(read_arpa(arpa)))
        if prune:
            _kaldingram("prune", "--threshold", prune, "--lm", arpa, "--write-lm", pruned)
        write_bytes(path, read_bytes(pruned if prune else arpa))


def _interpolated(model: ArpaModel) -> ArpaModel:
    """Share what discounting took from a history among all words, not only the unseen ones.

    kaldingram backs off, and on a million words that makes a 4-gram worse than a trigram.
    """
    for order in range(1, model.order):
        rows, shorter = model.ngrams[order], model.ngrams[order - 1]
        places = {row.tobytes(): place for place, row in enumerate(shorter)}
        history = np.array([places[row.tobytes()] for row in rows[:, :-1]], dtype=int)
        lower = np.array([places[row.tobytes()] for row in rows[:, 1:]], dtype=int)
        discounted = np.exp(model.log_probs[order])
        spare = (1 - np.bincount(history, discounted, len(shorter))).clip(min=1e-10)
        shared = spare[history] * np.exp(model.log_probs[order - 1][lower])
        model.log_probs[order], model.backoffs[order - 1] = (
            np.log(discounted + shared),
            np.log(spare),
        )
    return model


def _kaldingram(*arguments: object) -> None:
    """In a process of its own, which takes its gigabytes of counts with it when it ends."""
    command = [sys.executable, "-m", "kaldingram.cli", *map(str, arguments)]
    finished = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if finished.returncode:
        last_line = finished.stderr.strip().rpartition("\n")[2]
        reason = "it was killed; memory may have run out" if finished.returncode < 0 else last_line
        raise ChildProcessError(f"kaldingram could not {arguments[0]} the language model: {reason}")
