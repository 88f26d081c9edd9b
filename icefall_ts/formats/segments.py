"""Segmentations: Kaldi's `segments`, and the Kaldi data directories that hold one."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike, as_on_disk, read_lines
from icefall_ts.formats.transcripts import read_transcripts


@dataclass(frozen=True)
class Segment:
    """An utterance within a recording, in seconds. An infinite end is that of the recording."""

    name: str
    recording: str
    start: float
    end: float
    speaker: str
    words: tuple[str, ...] = ()


def read_segments(path: PathLike) -> list[Segment]:
    """Read `utterance recording start end` lines. Each recording is taken for one speaker."""
    segments = []
    for name, (number, rest) in _read_table(path).items():
        try:
            recording, first, last = rest.split()
            start, end = float(first), math.inf if float(last) == -1 else float(last)
            if not 0 <= start < end:
                raise ValueError
        except ValueError:
            raise InputError(
                f"{path}:{number}: expected `utterance recording start end` in seconds, with start "
                f"before end, found {f'{name} {rest}'[:80]!r}"
            ) from None
        segments.append(Segment(name, recording, start, end, recording))
    return segments


def read_data_dir(folder: PathLike) -> tuple[list[Segment], dict[str, Path]]:
    """The utterances of a Kaldi data directory, and the audio file of each recording.

    It needs wav.scp and text, and may have segments and utt2spk.
    """
    scp, text, listed, utt2spk = (
        Path(folder, name) for name in ("wav.scp", "text", "segments", "utt2spk")
    )
    audio = {name: _audio_path(scp, *entry) for name, entry in _read_table(scp).items()}
    if listed.exists():
        segments = read_segments(listed)
    else:
        listed, segments = scp, [Segment(name, name, 0.0, math.inf, name) for name in audio]
    speakers = {segment.name: segment.speaker for segment in segments}
    tables: dict[Path, dict] = {listed: speakers, text: read_transcripts(text, "text")}
    if utt2spk.exists():
        tables[utt2spk] = speakers = {name: s for name, (_, s) in _read_table(utt2spk).items()}
    for path, table in tables.items():
        if odd := table.keys() ^ tables[listed].keys():
            has, lacks = (path, listed) if min(odd) in table else (listed, path)
            raise InputError(f"{has}: the utterance {min(odd)} is not in {lacks}")
    for segment in segments:
        if segment.recording not in audio:
            raise InputError(f"{listed}: the recording {segment.recording} is not in {scp}")
    words = tables[text]
    return [
        replace(s, speaker=speakers[s.name], words=tuple(words[s.name])) for s in segments
    ], audio


def _read_table(path: PathLike) -> dict[str, tuple[int, str]]:
    """The number and the rest of each line, by its first field."""
    table: dict[str, tuple[int, str]] = {}
    for number, line in read_lines(path):
        name, *rest = line.split(maxsplit=1)
        if not rest:
            raise InputError(f"{path}:{number}: nothing follows the id {name[:80]!r}")
        if name in table:
            raise InputError(
                f"{path}:{number}: the id {name} already stands on line {table[name][0]}"
            )
        table[name] = number, rest[0]
    return table


def _audio_path(scp: Path, number: int, entry: str) -> Path:
    """Kaldi's relative paths start from the recipe's folder, which lies above the data."""
    if entry.endswith("|"):
        raise InputError(
            f"{scp}:{number}: holds a command, and commands are never run; write its output to an "
            "audio file, and name that"
        )
    for base in scp.resolve().parents:
        try:
            if (path := as_on_disk(base / entry)).is_file():
                return path
        except OSError:  # Such as too long a name.
            break
    raise InputError(f"{scp}:{number}: there is no audio file {entry[:200]!r}")
