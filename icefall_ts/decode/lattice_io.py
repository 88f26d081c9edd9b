"""Lattices from and to files of any format, and from and to k2."""

import logging
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from icefall_ts.decode.lattice import Lattice
from icefall_ts.decode.lattice_archive import read_lattice_archive, write_lattice_archive
from icefall_ts.decode.nbest import nbest_lattice
from icefall_ts.errors import InputError, require_k2
from icefall_ts.formats import k2_lattice, kaldi_lattice, slf
from icefall_ts.formats.ctm import check_fields
from icefall_ts.formats.files import (
    PathLike,
    decode_text,
    normalise,
    read_bytes,
    write_bytes,
    write_text,
)
from icefall_ts.formats.lattice_arcs import LatticeArcs
from icefall_ts.formats.lattice_folders import lattice_files
from icefall_ts.formats.nbest import is_nbest, parse_nbest
from icefall_ts.formats.transcripts import format_suffix
from icefall_ts.formats.word_table import WordTable
from icefall_ts.progress import progress_if_slow
from icefall_ts.scoring.wer import listing

logger = logging.getLogger(__name__)

_SUFFIXES = {"npz": "archive", "slf": "slf", "pt": "k2", "txt": "kaldi-text", "ark": "kaldi"}


def read_lattices(
    path: PathLike, words: Mapping[str, int] | None = None, frame_shift: float = 0.01
) -> dict[str, Lattice]:
    """The lattice of each utterance in a file, or in a folder as its decoder left it.

    The content tells the format: our own archive, Kaldi's in text or binary, HTK's SLF, a saved
    k2 Fsa or FsaVec, or an n-best list. Any of them may be gzipped. A lattice without an id is
    named after its file, and spaces in an id become underscores.

    Args:
        words: the table by which to spell integer word ids; without it they stay as they are.
        frame_shift: in seconds, for Kaldi and k2 lattices, which count frames.
    """
    files = lattice_files(Path(path)) if Path(path).is_dir() else [Path(path)]
    lattices: dict[str, Lattice] = {}
    found = ((file, *entry) for file in files for entry in _read_file(file, frame_shift))
    for file, name, lattice in progress_if_slow(found, "reading lattices", unit="lattice"):
        if name in lattices:
            raise InputError(f"{file}: utterance {name!r} has a lattice already")
        lattices[name] = lattice
    if not lattices:
        raise InputError(f"{path}: holds no lattices")
    return lattices if words is None else _spelled(lattices, words, path)


def write_lattices(
    path: PathLike,
    lattices: Mapping[str, Lattice],
    format: str | None = None,
    words: Mapping[str, int] | None = None,
) -> None:
    """Write lattices. Only our own archive keeps everything.

    Args:
        path: for SLF it may be a folder, which gets a file for each utterance, as HTK wants.
        format: "archive", "kaldi", "kaldi-text", "slf" or "k2". By default the suffix tells:
            .npz, .ark, .txt, .slf or .pt.
        words: the table by which Kaldi and k2 lattices get their integer word ids.
    """
    format = format or _SUFFIXES.get(format_suffix(path))
    if format not in _SUFFIXES.values():
        choices = ", ".join(f"{name} (.{suffix})" for suffix, name in _SUFFIXES.items())
        raise InputError(f"{path}: name a format for the lattices, or use its suffix: {choices}")
    if format == "archive":
        write_lattice_archive(path, lattices)
        return
    for name, lattice in lattices.items():
        check_fields(name, [word for word in set(lattice.words) if word])
    records = [_record(name, lattice) for name, lattice in lattices.items()]
    if format == "slf" and (Path(path).is_dir() or os.fspath(path).endswith(("/", os.sep))):
        for record in records:
            stem = quote(record.name, safe="").replace(".", "%2E")
            write_text(Path(path, f"{stem}.slf"), slf.format_slf([record]))
    elif format == "slf":
        write_text(path, slf.format_slf(records))
    elif format == "k2":
        k2_lattice.write_k2(path, _numbered(records, words))
    elif format == "kaldi":
        write_bytes(path, kaldi_lattice.format_binary(_numbered(records, words)))
    elif words is None and not all(w.isdecimal() for r in records for w in r.words if w):
        write_text(path, kaldi_lattice.format_text(records, no_word="<eps>"))
    else:
        write_text(path, kaldi_lattice.format_text(_numbered(records, words)))


def lattices_from_k2(
    fsa: Any, words: Mapping[str, int] | None = None, frame_shift: float = 0.04
) -> list[Lattice]:
    """Convert a k2.Fsa or each member of an FsaVec, such as icefall's `get_lattice` returns.

    Words come from `aux_labels`, plain or ragged, and LM scores from `lm_scores`. The other
    arguments are those of `read_lattices`, with the frame shift of icefall's usual models.
    """
    records = k2_lattice.from_dict(fsa.as_dict(), "k2 lattice")
    lattices = {
        str(i): _lattice(replace(r, name=str(i)), frame_shift) for i, r in enumerate(records)
    }
    return list((lattices if words is None else _spelled(lattices, words, "k2 lattice")).values())


def lattices_to_k2(lattices: Sequence[Lattice], words: Mapping[str, int] | None = None) -> Any:
    """An FsaVec of acceptors of word ids, with acoustic plus LM scores and with `lm_scores`."""
    records = [_record(str(i), lattice) for i, lattice in enumerate(lattices)]
    return require_k2().Fsa.from_dict(k2_lattice.to_dict(_numbered(records, words)))


def warn_of_empty(lattices: Mapping[str, Lattice]) -> None:
    if empty := [name for name, lattice in lattices.items() if lattice.is_empty]:
        logger.warning("the lattice is empty, without any path, for %s", listing(empty))


def _read_file(path: Path, frame_shift: float) -> Iterator[tuple[str, Lattice]]:
    data = read_bytes(path)
    records: Iterable[LatticeArcs]
    if data.startswith(b"PK\x03\x04") and b".npy" in data[:200]:
        yield from read_lattice_archive(path).items()
        return
    if data.startswith((b"PK\x03\x04", b"\x80\x02")):
        records = k2_lattice.read_k2(path)
    elif kaldi_lattice.is_binary(data):
        records = kaldi_lattice.parse_binary(data, path)
    elif slf.is_slf(text := decode_text(data, path, compose=False)) or format_suffix(path) == "slf":
        records = slf.parse_slf(text, path)
    elif is_nbest(text) or format_suffix(path) == "nbest":
        for name, entries in parse_nbest(text, path).items():
            if entries:
                hypotheses, acoustic, lm = zip(*entries)
                yield name, nbest_lattice(hypotheses, acoustic, lm)
            else:
                yield name, Lattice.empty()
        return
    else:
        records = kaldi_lattice.parse_text(text, path)
    records = list(progress_if_slow(records, f"parsing {path.name}", unit="lattice"))
    stem = Path(path.name.removesuffix(".gz")).stem
    for index, record in enumerate(records):
        name = record.name.strip() or (stem if len(records) == 1 else f"{stem}-{index}")
        record.name = "_".join(normalise(name).split())
        yield record.name, _lattice(record, frame_shift)


def _lattice(r: LatticeArcs, frame_shift: float) -> Lattice:
    if not 0 < frame_shift < math.inf:
        raise InputError(f"the frame shift must be above zero, not {frame_shift}")
    alignments = r.alignments if any(map(len, r.alignments or ())) else None
    try:
        lattice = Lattice.from_arcs(
            r.src, r.dst, r.words, r.acoustic, r.lm, r.finals, r.start, r.times, alignments
        )
    except InputError as error:
        raise InputError(f"{r.where}: utterance {r.name!r}: {error}") from None
    if lattice.alignments is None:
        return lattice
    frames = np.array([len(labels) for labels in lattice.alignments], dtype=np.float64)
    return replace(lattice, times=lattice.forward(frames, best=True) * frame_shift)


def _record(name: str, lattice: Lattice) -> LatticeArcs:
    return LatticeArcs(
        name,
        src=lattice.src.tolist(),
        dst=lattice.dst.tolist(),
        words=list(lattice.words),
        acoustic=lattice.acoustic.tolist(),
        lm=lattice.lm.tolist(),
        finals={} if lattice.is_empty else {lattice.num_states - 1: (0.0, 0.0)},
        times=None if lattice.times is None else lattice.times.tolist(),
        alignments=None if lattice.alignments is None else list(lattice.alignments),
    )


def _spelled(
    lattices: dict[str, Lattice], words: Mapping[str, int], where: PathLike
) -> dict[str, Lattice]:
    """The lattices with words for ids, unless they are spelled out already."""
    if not all(word.isdecimal() for each in lattices.values() for word in set(each.words) if word):
        return lattices
    spelling = {str(index): word for word, index in words.items()} | {"": ""}
    for name, lattice in lattices.items():
        if unknown := set(lattice.words) - spelling.keys():
            raise InputError(
                f"{where}: utterance {name!r}: word id {min(unknown)} is not in the word table"
            )
    return {
        name: replace(lattice, words=tuple(spelling[word] for word in lattice.words))
        for name, lattice in lattices.items()
    }


def _numbered(records: list[LatticeArcs], words: Mapping[str, int] | None) -> list[LatticeArcs]:
    """The records with ids for words."""
    table = WordTable(words or {})
    for record in records:
        if words is not None:
            if unknown := {word for word in set(record.words) if word and word not in table}:
                raise InputError(
                    f"utterance {record.name!r}: {min(unknown)!r} is not in the word table"
                )
            record.words = [word and str(table[word]) for word in record.words]
        if "0" in record.words:
            raise InputError(f"utterance {record.name!r}: a word has id 0, which means no word")
    return records
