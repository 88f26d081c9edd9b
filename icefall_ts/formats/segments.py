"""Segmentations: Kaldi's `segments`, and the Kaldi data directories that hold one."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike, as_on_disk, read_lines
from icefall_ts.formats.transcripts import read_transcripts
from icefall_ts.progress import progress_if_slow


@dataclass(frozen=True)
class Segment:
    """An utterance within a recording, in seconds. An infinite end is that of the recording."""

    name: str
    recording: str
    start: float
    end: float
    speaker: str
    words: tuple[str, ...] = ()


def read_segments(path: PathLike, keep_empty: bool = False) -> list[Segment]:
    """Read `utterance recording start end` lines. Each recording is taken for one speaker.

    Args:
        keep_empty: whether a segment that does not end after its start is returned, not refused.
    """
    segments = []
    for name, (number, rest) in _read_table(path).items():
        try:
            recording, first, last = rest.split()
            start, end = float(first), math.inf if float(last) == -1 else float(last)
            if not (start >= 0 and (end > start or (keep_empty and end >= 0))):
                raise ValueError
        except ValueError:
            raise InputError(
                f"{path}:{number}: expected `utterance recording start end` in seconds, with start "
                f"before end, found {f'{name} {rest}'[:80]!r}"
            ) from None
        segments.append(Segment(name, recording, start, end, recording))
    return segments


def read_data_dir(
    folder: PathLike,
    run_command: Callable[[str, Path, int], Path] | None = None,
    keep_empty: bool = False,
) -> tuple[list[Segment], dict[str, Path]]:
    """The utterances of a Kaldi data directory, and the audio file of each recording.

    It needs wav.scp and text, and may have segments and utt2spk.

    Args:
        run_command: from a command of wav.scp, that file and the line, to a file with the
            command's output. Without it, commands are refused.
        keep_empty: as in `read_segments`.
    """
    scp, text, listed, utt2spk = (
        Path(folder, name) for name in ("wav.scp", "text", "segments", "utt2spk")
    )
    audio = {}
    for name, (number, entry) in progress_if_slow(_read_table(scp).items(), str(scp)):
        if run_command and is_command(entry):
            audio[name] = run_command(entry, scp, number)
        else:
            audio[name] = _audio_path(scp, number, entry)
    if listed.exists():
        segments = read_segments(listed, keep_empty)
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


def is_command(entry: str) -> bool:
    """Whether an entry of wav.scp is a command, such as `sph2pipe -f wav a.sph |`."""
    return entry.rstrip().endswith("|")


def locate(entry: str, listing: Path) -> Path | None:
    """The file or folder that `listing` names. Recipes write paths from a folder above it."""
    for base in (*listing.resolve().parents, Path.cwd()):
        if os.path.exists(path := as_on_disk(base / entry)):
            return path
    return None


def _audio_path(scp: Path, number: int, entry: str) -> Path:
    if is_command(entry):
        raise InputError(
            f"{scp}:{number}: holds a command, and commands are never run; write its output to an "
            "audio file, and name that"
        )
    path = locate(entry, scp)
    if path is None or not path.is_file():
        raise InputError(f"{scp}:{number}: there is no audio file {entry[:200]!r}")
    return path
