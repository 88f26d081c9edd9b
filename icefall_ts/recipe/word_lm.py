"""Word n-gram language models from text, by kaldingram's Kneser-Ney smoothing."""

import subprocess
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path

from icefall_ts.errors import InputError, require
from icefall_ts.formats.arpa import BEGIN, END
from icefall_ts.formats.files import read_bytes, write_bytes


def train_word_lm(path: Path, sentences: Iterable[str], order: int, prune: float = 0.0) -> None:
    """Write an ARPA file whose vocabulary is that of `sentences`.

    Args:
        prune: drop each n-gram without which perplexity rises by less than this share.
    """
    require("kaldingram", "Install it with: pip install 'icefall_ts[recipe]'")
    lines = (" ".join(w for w in line.split() if w not in (BEGIN, END)) for line in sentences)
    with tempfile.TemporaryDirectory(prefix="icefall_ts-") as scratch:
        text, arpa, pruned = (Path(scratch, name) for name in ("text", "arpa", "pruned"))
        with open(text, "w", encoding="utf-8", newline="\n") as file:
            file.writelines(f"{line}\n" for line in lines if line)
        if not text.stat().st_size:
            raise InputError("a language model needs text with at least one word")
        _kaldingram("train", "--ngram-order", order, "--text", text, "--lm", arpa)
        if prune:
            _kaldingram("prune", "--threshold", prune, "--lm", arpa, "--write-lm", pruned)
        write_bytes(path, read_bytes(pruned if prune else arpa))


def _kaldingram(*arguments: object) -> None:
    """In a process of its own, which takes its gigabytes of counts with it when it ends."""
    command = [sys.executable, "-m", "kaldingram.cli", *map(str, arguments)]
    finished = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if finished.returncode:
        last_line = finished.stderr.strip().rpartition("\n")[2]
        reason = "it was killed; memory may have run out" if finished.returncode < 0 else last_line
        raise ChildProcessError(f"kaldingram could not {arguments[0]} the language model: {reason}")
