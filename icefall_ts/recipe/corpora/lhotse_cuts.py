"""Any corpus that has been prepared as lhotse cuts. Each supervision becomes an utterance."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from icefall_ts.errors import InputError
from icefall_ts.formats.files import atomic_path
from icefall_ts.progress import progress_if_slow
from icefall_ts.recipe.corpora.corpus import (
    OVERHANG,
    SHORTEST,
    Corpus,
    hold_out_speakers,
    leave_out,
    recording_of,
)
from icefall_ts.recipe.corpora.loading import load_samples, load_stored_features
from icefall_ts.recipe.corpora.manifests import (
    Entry,
    Sources,
    find_manifests,
    read_entries,
    tracks_of,
)
from icefall_ts.recipe.corpora.sources import scratch_file
from icefall_ts.recipe.settings.data import CorpusSettings
from icefall_ts.scoring.wer import listing

logger = logging.getLogger(__name__)

DEFAULTS = {"lang": {"missing_words": "derive"}}

_FRAME_SHIFT = 0.01


def prepare_lhotse(folder: Path, settings: CorpusSettings, scratch: Path) -> Corpus:
    """Read `*cuts_{train,dev,test}.jsonl.gz`, or the manifests that the settings name.

    Args:
        scratch: for the output of commands, and for utterances that are a mix of several cuts.
    """
    manifests = find_manifests(folder, settings)
    stored = _uses_stored_features([p for paths in manifests.values() for p in paths], settings)
    commands = scratch if settings.allow_commands else None
    cuts: dict[str, list[Any]] = {}
    for split, paths in manifests.items():
        cuts[split] = []
        for path in paths:
            read = list(_read_cuts(path, stored, commands))
            if split == "train" and settings.untranscribed:
                _give_empty_texts(read)
            cuts[split] += _utterances(path, read, scratch)
    if "dev" not in cuts:
        cuts["train"], cuts["dev"] = hold_out_speakers(cuts["train"], settings, folder)
    return Corpus(cuts)


def _uses_stored_features(manifests: Sequence[Path], settings: CorpusSettings) -> bool:
    if settings.features == "audio":
        return False
    if set(settings.speeds) != {1} or settings.segments:
        obstacle = "corpus.speeds and corpus.segments need audio"
    else:
        obstacle = _unusable_features(manifests)
    if obstacle and settings.features == "stored":
        raise InputError(f"corpus.features is `stored`, but {obstacle}")
    return not obstacle


def _unusable_features(manifests: Sequence[Path]) -> str:
    """Why the cuts' stored features cannot be used, or nothing if they can."""
    kinds: dict[str, str] = {}
    for manifest in manifests:
        for line, entry in read_entries(manifest):
            with _as_a_cut(manifest, line):
                for features in (track.get("features") for track in tracks_of(entry)):
                    if not features:
                        return f"{manifest}:{line} has none"
                    if abs(features["frame_shift"] - _FRAME_SHIFT) > 1e-4:
                        return f"those of {manifest}:{line} are not at 100 frames a second"
                    kind = f"{features['num_features']} of {features['type']}"
                    kinds.setdefault(kind, f"{manifest}:{line} has {kind}")
    return " and ".join(kinds.values()) if len(kinds) > 1 else ""


@contextmanager
def _as_a_cut(manifest: Path, line: int) -> Iterator[None]:
    """lhotse checks its input by assertions and by failing."""
    try:
        yield
    except InputError:
        raise
    except (
        ArithmeticError,
        AssertionError,
        AttributeError,
        LookupError,
        TypeError,
        ValueError,
    ) as error:
        reason = f"{type(error).__name__}: {str(error).partition(chr(10))[0][:200]}"
        raise InputError(f"{manifest}:{line}: damaged cut: {reason}") from error


@dataclass(frozen=True, eq=False)
class _Span:
    """A supervision, and the seconds of its cut that it covers."""

    line: int
    cut: Any
    supervision: Any
    start: float
    end: float

    @property
    def missing(self) -> float:
        """The seconds of the supervision that lie outside the cut."""
        return self.supervision.duration - max(self.end - self.start, 0)

    @property
    def identity(self) -> tuple[Any, ...]:
        """The same for a supervision that overlapping cuts of one recording each have."""
        said = self.supervision
        if hasattr(self.cut, "tracks"):
            return self.line, said.id, said.start
        first_sample = round((self.cut.start + said.start) * self.cut.sampling_rate)
        return said.id, said.recording_id, said.text, first_sample


def _read_cuts(manifest: Path, stored: bool, commands: Path | None) -> Iterator[tuple[int, Any]]:
    from lhotse.cut.set import deserialize_cut  # Slow to import.

    sources = Sources(manifest, commands)
    prepare = sources.use_features if stored else sources.use_audio
    for line, entry in progress_if_slow(read_entries(manifest), manifest.name, unit="cut"):
        with _as_a_cut(manifest, line):
            if entry["type"] != "PaddingCut" and not tracks_of(entry):
                raise InputError(f"{manifest}:{line}: the cut has neither audio nor features")
            for track in tracks_of(entry):
                _drop_custom_fields(track)
                prepare(track, line)
            cut = deserialize_cut(entry)
        yield line, cut


def _drop_custom_fields(track: Entry) -> None:
    """They may point to other files, which the recipe has no use for."""
    for owner in (track, *track.get("supervisions", ())):
        owner.pop("custom", None)
        owner.pop("alignment", None)


def _give_empty_texts(cuts: Sequence[tuple[int, Any]]) -> None:
    """Make speech without a transcript an utterance. A cut with no supervision is one, whole."""
    from lhotse import SupervisionSegment

    for _, cut in cuts:
        tracks = [(t.offset, t.cut) for t in cut.tracks] if hasattr(cut, "tracks") else [(0.0, cut)]
        heard = [pair for pair in tracks if hasattr(pair[1], "recording")]  # Not padding.
        for _, track in heard:
            for said in track.supervisions:
                if not said.text:  # It has no words to lose, so a window keeps its own part of it.
                    start, end = max(said.start, 0), min(said.end, track.duration)
                    said.text, said.start, said.duration = "", start, max(end - start, 0)
        if heard and not cut.supervisions:
            start, first = min(heard, key=lambda pair: pair[0])
            duration = max(offset + track.duration for offset, track in heard) - start
            first.supervisions = [
                SupervisionSegment(cut.id, first.recording_id, 0.0, duration, first.channel, "")
            ]


def _utterances(manifest: Path, cuts: Sequence[tuple[int, Any]], scratch: Path) -> list[Any]:
    """A cut for each supervision. It keeps its cut's id if it is that cut's only one."""
    spans = _spans(manifest, cuts)
    in_cut = Counter(span.line for span in spans)
    uses_of_id = Counter(span.supervision.id for span in spans)
    utterances, lost, so_far = [], [], Counter[int]()
    for span in spans:
        name = span.supervision.id
        if in_cut[span.line] == 1:
            name = span.cut.id
        elif uses_of_id[name] > 1:
            name = f"{span.cut.id}-{so_far[span.line]}"
        so_far[span.line] += 1
        if span.missing > OVERHANG or span.end - span.start < SHORTEST:
            lost.append(name)
            continue
        with _as_a_cut(manifest, span.line):
            if name.split() != [name]:
                raise InputError(f"{manifest}:{span.line}: the id {name!r} must be one word")
            utterances.append(_utterance(name, span, manifest, scratch))
    advice = "cut at the supervisions, as CutSet.trim_to_supervisions does"
    leave_out(lost, len(spans), manifest, advice)
    return utterances


def _spans(manifest: Path, cuts: Sequence[tuple[int, Any]]) -> list[_Span]:
    """Each transcribed supervision once, in the cut that holds most of it."""
    best: dict[tuple[Any, ...], list[_Span]] = {}
    untranscribed = []
    for line, cut in cuts:
        with _as_a_cut(manifest, line):
            if not cut.supervisions or any(said.text is None for said in cut.supervisions):
                untranscribed.append(str(cut.id))
            length = cut.duration
            if not hasattr(cut, "tracks") and cut.supervisions and cut.has_recording:
                length = min(length, cut.recording.duration - cut.start)
            for said in cut.supervisions:
                if said.text is not None:
                    span = _Span(line, cut, said, max(said.start, 0), min(said.end, length))
                    best.setdefault(span.identity, []).append(span)
    if untranscribed:
        logger.warning(
            "%s: the speech of %s has no transcript, in whole or in part, and that is left out; "
            "corpus.untranscribed=true keeps it in a training set",
            *(manifest, listing(untranscribed)),
        )
    spans = [min(copies, key=lambda span: round(span.missing, 3)) for copies in best.values()]
    return sorted(spans, key=lambda span: (span.line, span.start))


def _utterance(name: str, span: _Span, manifest: Path, scratch: Path) -> Any:
    from lhotse import MonoCut, SupervisionSegment

    cut, said, start = span.cut, span.supervision, span.start
    duration = round((span.end - start) * cut.sampling_rate) / cut.sampling_rate
    if hasattr(cut, "tracks"):
        cut, start = cut.truncate(offset=start, duration=duration, preserve_id=True), 0.0
        if hasattr(cut, "tracks"):  # More than one track is heard.
            cut = _mixed_down(name, cut, f"{manifest} {name}", scratch)
        duration = cut.duration
    channel = cut.channel
    if isinstance(channel, list):
        if cut.has_features and len(channel) > 1:
            raise InputError(
                f"{manifest}:{span.line}: has features of several channels; set "
                "corpus.features=audio"
            )
        own = [each for each in np.atleast_1d(said.channel).tolist() if each in channel]
        channel = (own or channel)[0]
    recording_id = cut.recording_id or said.recording_id
    text, speaker = " ".join(said.text.split()), str(said.speaker or said.recording_id)
    supervision = SupervisionSegment(
        name, recording_id, 0.0, duration, channel, text, speaker=speaker
    )
    return MonoCut(
        name, cut.start + start, duration, channel, [supervision], cut.features, cut.recording
    )


def _mixed_down(name: str, cut: Any, key: str, scratch: Path) -> Any:
    """A plain cut of the mix, which is written to a file."""
    from lhotse import Features, MonoCut

    if not cut.has_features:
        path = scratch_file(scratch, key, ".wav")
        with atomic_path(path) as partial:
            soundfile.write(partial, load_samples(cut), cut.sampling_rate, "FLOAT")
        recording = recording_of(name, path)
        return MonoCut(name, 0.0, recording.duration, 0, recording=recording)
    rows, path = load_stored_features(cut), scratch_file(scratch, key, ".npy")
    with atomic_path(path) as partial:
        np.save(partial, rows)
    features = Features(
        type=cut.features_type,
        num_frames=len(rows),
        num_features=rows.shape[1],
        frame_shift=cut.frame_shift,
        sampling_rate=cut.sampling_rate,
        start=0.0,
        duration=cut.duration,
        storage_type="numpy_files",
        storage_path=str(scratch),
        storage_key=path.name,
    )
    return MonoCut(name, 0.0, cut.duration, 0, features=features)
