"""The AMI meetings through individual headsets (IHM), in the full-corpus-ASR partition."""

import logging
import lzma
import re
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path

from icefall_ts.errors import InputError
from icefall_ts.formats.files import read_bytes, writing_to
from icefall_ts.formats.segments import Segment
from icefall_ts.formats.xml_tree import check_xml
from icefall_ts.recipe.corpora.corpus import SPLITS, Corpus, index_audio, segment_cuts
from icefall_ts.recipe.corpora.left_out import name_left_out
from icefall_ts.recipe.settings.data import CorpusSettings

logger = logging.getLogger(__name__)

DEFAULTS = {"lang": {"missing_words": "derive"}}

_ANNOTATIONS = (
    "ami_public_manual_1.6.2",
    "ami_public_manual_1.6.2.zip",
    "annotations",
    "annotations.zip",
    "annotations.tar.xz",
)
_WANTED = re.compile(
    r"(?:^|/)(corpusResources/meetings\.xml|(words|segments)/(\w+)\.[A-Z]\.\2\.xml)$", re.ASCII
)
_MAX_FILE_BYTES = 1 << 26  # The largest real file has 1 MB.
_MAX_WORDS = 30  # A longer sentence is split at commas, as in Kaldi's recipe.


def prepare_ami(folder: Path, settings: CorpusSettings) -> Corpus:
    """Read the annotations, and each MEETING.Headset-N.wav anywhere below `folder`.

    With `settings.excerpts`, meetings may be missing or cut short, and MEETING.wav may stand for
    all headsets.
    """
    from lhotse.recipes.ami import PARTITIONS  # Slow to import.

    partition, found = PARTITIONS["full-corpus-asr"], index_audio(folder)
    meetings = {meeting for split in SPLITS for meeting in partition[split]}
    present = meetings & {name.partition(".Headset-")[0] for name in found.paths}
    if present != meetings and not settings.excerpts:
        raise InputError(
            f"{folder}: has no audio of {len(meetings - present)} of the {len(meetings)} meetings, "
            f"such as {min(meetings - present)}.Headset-0.wav; to work on what is there, set "
            "corpus.excerpts=true"
        )
    name_left_out(folder, "meeting", sorted(meetings - present), "have no audio")
    segments, audio = read_annotations(folder, present), {}
    for recording in sorted({segment.recording for segment in segments}):
        if recording in found.paths:
            audio[recording] = found.only(recording)
        elif settings.excerpts and (meeting := recording.partition(".")[0]) in found.paths:
            audio[recording] = found.only(meeting)
    absent = sorted({segment.recording for segment in segments} - audio.keys())
    if absent and not settings.excerpts:
        raise InputError(
            f"{folder}: has no audio of {len(absent)} headsets, such as {absent[0]}.wav; to go on "
            "without them, set corpus.excerpts=true"
        )
    name_left_out(folder, "headset", absent, "have no audio")
    unused = sorted(name for name in found.paths.keys() - audio.keys() if ".Headset-" in name)
    name_left_out(folder, "headset", unused, "have no transcript in the partition")
    cuts = {}
    for split in SPLITS:
        recordings = {name for name in audio if name.partition(".")[0] in partition[split]}
        chosen = [segment for segment in segments if segment.recording in recordings]
        cuts[split] = segment_cuts(chosen, audio, f"{folder}, {split}", settings.excerpts)
    return Corpus(cuts)


def read_annotations(folder: Path, meetings: Collection[str]) -> list[Segment]:
    """The sentences of these meetings that hold words, as lhotse splits and normalises them."""
    from lhotse.recipes.ami import parse_ami_annotations

    source = next((folder / name for name in _ANNOTATIONS if (folder / name).exists()), None)
    if source is None:
        raise InputError(f"{folder}: holds none of {', '.join(_ANNOTATIONS)}")
    with tempfile.TemporaryDirectory(prefix="icefall_ts-") as scratch, writing_to(scratch):
        try:
            for name, data in _annotation_files(source, meetings):
                check_xml(data, source / name)
                Path(scratch, name).parent.mkdir(exist_ok=True)
                Path(scratch, name).write_bytes(data)
        except (
            EOFError,
            lzma.LZMAError,
            tarfile.TarError,
            zipfile.BadZipFile,
            zlib.error,
        ) as error:
            reason = str(error).partition("\n")[0]
            raise InputError(f"{source}: damaged or truncated archive: {reason}") from error
        untimed = _UntimedWords()
        logging.root.addFilter(untimed)
        try:
            parsed = parse_ami_annotations(Path(scratch), "kaldi", _MAX_WORDS)
        except (AttributeError, FileNotFoundError, KeyError, ValueError) as error:
            raise InputError(
                f"{source}: is not a whole copy of AMI's manual annotations, with "
                f"corpusResources/, segments/ and words/: {type(error).__name__}: {error}"
            ) from error
        finally:
            logging.root.removeFilter(untimed)
    if untimed.count:
        logger.warning("%s: lhotse left out %d words that have no duration", source, untimed.count)
    if absent := set(meetings) - {meeting for meeting, _, _ in parsed}:
        raise InputError(f"{source}: has no transcript of the meeting {min(absent)}")
    segments = [
        Segment(
            f"{meeting}-{channel}-{number:04d}",
            f"{meeting}.Headset-{channel}",
            sentence.start_time,
            sentence.end_time,
            f"{meeting}-{speaker}",  # Means are taken by speaker, and a headset changes by meeting.
            tuple(sentence.text.split()),
        )
        for (meeting, speaker, channel), sentences in sorted(parsed.items())
        for number, sentence in enumerate(sentences)
    ]
    name_left_out(source, "sentence", (s.name for s in segments if not s.words), "have no words")
    return [segment for segment in segments if segment.words]


class _UntimedWords(logging.Filter):
    """Counts a warning that lhotse gives word by word."""

    count = 0

    def filter(self, record: logging.LogRecord) -> bool:
        untimed = "zero or negative duration" in record.getMessage()
        self.count += untimed
        return not untimed


def _annotation_files(source: Path, meetings: Collection[str]) -> Iterator[tuple[str, bytes]]:
    """The files that lhotse reads, from a folder or an archive, under names that are safe."""

    def wanted(name: str, size: int) -> str | None:
        found = _WANTED.search(name)
        if not found or (found[3] and found[3] not in meetings):
            return None
        if size > _MAX_FILE_BYTES:
            raise InputError(f"{source}: {name} has {size} bytes, too many for an annotation")
        return found[1]

    if source.is_dir():
        for path in source.glob("*/*.xml"):
            if name := wanted(path.as_posix(), path.stat().st_size):
                yield name, read_bytes(path)
    elif source.suffix == ".zip":
        with zipfile.ZipFile(source) as archive:
            for entry in archive.infolist():
                if name := wanted(entry.filename, entry.file_size):
                    yield name, archive.read(entry)
    else:
        with tarfile.open(source, "r|*") as tar:
            for member in tar:
                name = wanted(member.name, member.size) if member.isfile() else None
                if name and (file := tar.extractfile(member)):
                    yield name, file.read()
