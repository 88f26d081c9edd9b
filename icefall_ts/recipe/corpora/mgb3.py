"""The English task of the 2017 Multi-Genre Broadcast challenge: shows with aligned subtitles."""

import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

from icefall_ts.errors import InputError
from icefall_ts.formats.files import read_lines
from icefall_ts.formats.mgb import MgbSegment, read_mgb_show
from icefall_ts.formats.segments import Segment
from icefall_ts.recipe.corpora.corpus import (
    AUDIO_SUFFIXES,
    OTHER_SUFFIXES,
    SPLITS,
    Corpus,
    FileIndex,
    evenly_spaced,
    index_audio,
    segment_cuts,
)
from icefall_ts.recipe.corpora.kaldi import data_dir_cuts
from icefall_ts.recipe.corpora.left_out import name_left_out
from icefall_ts.recipe.settings.data import CorpusSettings

logger = logging.getLogger(__name__)

DEFAULTS = {"corpus": {"test_set": "dev17b"}, "lang": {"missing_words": "derive"}}

_LIST_SUFFIXES = ("", ".txt", ".lst", ".list")
_MANUAL_ANNOTATIONS = ("transcript_human", "transcript_manual")


def prepare_mgb3(folder: Path, settings: CorpusSettings, scratch: Path | None = None) -> Corpus:
    """Each set is a Kaldi data directory, or a list of shows that have SHOW.xml and SHOW.wav.

    Without a dev set, some training shows become one.
    """
    xml, audio = FileIndex(folder, [".xml"]), index_audio(folder)
    lists = FileIndex(folder, _LIST_SUFFIXES)
    cuts: dict[str, list[Any]] = {}
    owners: dict[str, str] = {}
    for split in SPLITS if settings.dev_set else ("train", "test"):
        name = settings.set_name(split)
        if (folder / name / "wav.scp").exists():
            cuts[split] = data_dir_cuts(folder / name, settings, scratch)
            continue
        listing = folder / name if (folder / name).is_file() else lists.only(name)
        shows = _read_list(listing, owners)
        segments: Sequence[Segment]
        if split == "test" and settings.segments and settings.stm:  # Those leave no need for XML.
            segments = [Segment(show, show, 0.0, math.inf, show) for show in shows]
        else:
            ids = _annotation_ids(settings, split)
            spoken = _spoken_segments({show: xml.only(show) for show in shows}, ids, listing)
            segments = select_segments(spoken, settings, listing) if split == "train" else spoken
        cuts[split] = segment_cuts(segments, {show: audio.only(show) for show in shows}, listing)
    if not settings.dev_set:
        cuts["train"], cuts["dev"] = _hold_out(cuts["train"], settings.dev_shows, folder)
    return Corpus(cuts)


def _spoken_segments(
    shows: Mapping[str, Path], annotation_ids: Sequence[str], place: Path
) -> list[MgbSegment]:
    segments = [s for path in shows.values() for s in read_mgb_show(path, annotation_ids)]
    name_left_out(place, "segment", (s.name for s in segments if not s.words), "have no words")
    segmented = {segment.recording for segment in segments}
    name_left_out(place, "show", (s for s in shows if s not in segmented), "have no segments")
    return [segment for segment in segments if segment.words]


def select_segments(
    segments: Sequence[MgbSegment], settings: CorpusSettings, place: Path
) -> list[MgbSegment]:
    """Those within the limits on AWD and PMER; and of those the best by PMER, up to the hours."""
    ranked = []
    for number, segment in enumerate(segments):
        pmer, awd = segment.pmer, segment.awd
        if pmer is None and (settings.hours or settings.max_pmer != CorpusSettings.max_pmer):
            raise InputError(
                f"{place}: the segment {segment.name} has no PMER to select it by; choose another "
                "corpus.annotation_id, or leave corpus.hours and corpus.max_pmer unset"
            )
        if awd is None:
            awd = (segment.end - segment.start) / len(segment.words)
        if settings.min_awd <= awd <= settings.max_awd and 0 <= (pmer or 0) <= settings.max_pmer:
            ranked.append((pmer or 0, number))
    kept, seconds = [], 0.0
    for _, number in sorted(ranked):
        duration = max(segments[number].end - segments[number].start, 0)
        if settings.hours and seconds + duration > 3600 * settings.hours:
            break
        kept.append(number)
        seconds += duration
    if len(kept) < len(segments):
        logger.warning(
            "%s: selected %d of %d segments, %.2f of %.2f hours; %d were outside the limits on AWD "
            "and PMER",
            *(place, len(kept), len(segments), seconds / 3600),
            *(sum(s.end - s.start for s in segments) / 3600, len(segments) - len(ranked)),
        )
        chosen = set(kept)
        others = (segment.name for number, segment in enumerate(segments) if number not in chosen)
        name_left_out(place, "segment", others, "were not selected")
    return [segments[number] for number in sorted(kept)]


def _annotation_ids(settings: CorpusSettings, split: str) -> list[str]:
    if split == "train":
        return [settings.annotation_id]
    if settings.test_annotation_id:
        return [settings.test_annotation_id]
    return [*_MANUAL_ANNOTATIONS, settings.annotation_id]


def _read_list(path: Path, owners: dict[str, str]) -> list[str]:
    """One show a line. `owners` gathers where each is listed, since none may be listed twice."""
    shows = []
    for number, line in read_lines(path):
        file = PurePosixPath(line)
        show = file.stem if file.suffix in (".xml", *AUDIO_SUFFIXES, *OTHER_SUFFIXES) else file.name
        if show in owners:
            raise InputError(
                f"{path}:{number}: the show {show} is already listed at {owners[show]}"
            )
        owners[show] = f"{path}:{number}"
        shows.append(show)
    return shows


def _hold_out(cuts: list[Any], count: int, folder: Path) -> tuple[list[Any], list[Any]]:
    shows = sorted({cut.recording_id for cut in cuts})
    if count >= len(shows):
        raise InputError(
            f"{folder}: corpus.dev_shows is {count}, which leaves none of the {len(shows)} shows "
            "that were selected for training"
        )
    held_out = set(evenly_spaced(shows, count))
    return (
        [cut for cut in cuts if cut.recording_id not in held_out],
        [cut for cut in cuts if cut.recording_id in held_out],
    )
