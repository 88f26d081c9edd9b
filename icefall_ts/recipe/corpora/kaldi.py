"""Any corpus that has been prepared as Kaldi data directories."""

import tempfile
from pathlib import Path
from typing import Any

from icefall_ts.errors import InputError
from icefall_ts.formats.audio import is_command
from icefall_ts.formats.files import read_lines, read_text, write_text
from icefall_ts.formats.segments import read_data_dir
from icefall_ts.progress import progress_if_slow
from icefall_ts.recipe.corpora.corpus import (
    Corpus,
    hold_out_speakers,
    missing_set,
    segment_cuts,
    splits_to_read,
)
from icefall_ts.recipe.corpora.sources import command_output, locate
from icefall_ts.recipe.settings.data import CorpusSettings


def prepare_kaldi(folder: Path, settings: CorpusSettings, scratch: Path | None = None) -> Corpus:
    """Read the three directories that the settings name, or else train, dev and test."""
    data_dirs = {split: folder / settings.set_name(split) for split in splits_to_read(settings)}
    for split, data_dir in data_dirs.items():
        if not data_dir.is_dir():
            present = sorted(path.parent.name for path in folder.glob("*/wav.scp"))
            raise missing_set(f"{data_dir}: there is no such directory", split, present, settings)
    cuts = {split: data_dir_cuts(each, settings, scratch) for split, each in data_dirs.items()}
    if "dev" not in cuts:
        cuts["train"], cuts["dev"] = hold_out_speakers(cuts["train"], settings, folder)
    return Corpus(cuts)


def data_dir_cuts(
    folder: Path, settings: CorpusSettings | None = None, scratch: Path | None = None
) -> list[Any]:
    """`read_data_dir` takes only files and segments that last, so it is given a copy with those."""
    commands = scratch if settings and settings.allow_commands else None
    tables = {"wav.scp": _with_files(folder / "wav.scp", commands)}
    if (folder / "segments").exists():
        lines = read_text(folder / "segments").split("\n")
        tables["segments"] = "\n".join(map(_lasting, lines))
    with tempfile.TemporaryDirectory(prefix="icefall_ts-") as copy:
        for name, text in tables.items():
            write_text(Path(copy, name), text)
        for name in ("text", "utt2spk"):
            Path(copy, name).symlink_to((folder / name).absolute())
        try:
            segments, audio = read_data_dir(copy)
        except InputError as error:
            raise InputError(str(error).replace(copy, str(folder))) from error
    return segment_cuts(segments, audio, folder)


def _with_files(scp: Path, scratch: Path | None) -> str:
    """wav.scp with absolute paths, also in place of commands. Each line keeps its number."""
    lines: list[str] = []
    for number, line in progress_if_slow(list(read_lines(scp)), str(scp), unit="recording"):
        name, *rest = line.split(maxsplit=1)
        if rest and is_command(rest[0]):
            line = f"{name} {command_output(rest[0], scp, number, scratch)}"
        elif rest and (path := locate(rest[0], scp)):
            line = f"{name} {path}"
        lines += [""] * (number - 1 - len(lines))
        lines.append(line)
    return "\n".join(lines)


def _lasting(line: str) -> str:
    """A line of `segments`. An empty one gets a microsecond, so that it is named and left out."""
    try:
        name, recording, start, end = line.split()
        is_empty = 0 <= float(end) <= float(start)
    except ValueError:
        return line
    return f"{name} {recording} {start} {float(start) + 1e-6}" if is_empty else line
