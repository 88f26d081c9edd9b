"""Any corpus that has been prepared as lhotse cuts. Each supervision becomes an utterance."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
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
from icefall_ts.recipe.corpora.left_out import name_left_out
from icefall_ts.recipe.corpora.loading import load_samples, load_stored_features
from icefall_ts.recipe.corpora.manifests import (
    Entry,
    Sources,
    files_of,
    find_manifests,
    read_entries,
    tracks_of,
)
from icefall_ts.recipe.corpora.sources import scratch_file
from icefall_ts.recipe.corpora.spans import Place, Span, distinct, heard_tracks, spans_of
from icefall_ts.recipe.settings.data import CorpusSettings

DEFAULTS = {"lang": {"missing_words": "derive"}}

_FRAME_SHIFT = 0.01


def prepare_lhotse(folder: Path, settings: CorpusSettings, scratch: Path) -> Corpus:
    """Read `*cuts_{train,dev,test}.jsonl.gz`, or the manifests or Shar that the settings name.

    Args:
        scratch: for the output of commands, and for utterances that are a mix of several cuts.
    """
    sets = find_manifests(folder, settings)
    manifests = [file for paths in sets.values() for path in paths for file in files_of(path)]
    stored = _uses_stored_features(manifests, settings)
    commands = scratch if settings.allow_commands else None
    cuts: dict[str, list[Any]] = {}
    for split, paths in sets.items():
        cuts[split] = []
        for path in paths:
            read = _read_cuts(path, stored, commands)
            spans = _spans(
                path, read, keep_untranscribed=split == "train" and settings.untranscribed
            )
            cuts[split] += _utterances(path, spans, scratch)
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
            with _as_a_cut(Place(manifest, line)):
                for features in (track.get("features") for track in tracks_of(entry)):
                    if not features:
                        return f"{manifest}:{line} has none"
                    if abs(features["frame_shift"] - _FRAME_SHIFT) > 1e-4:
                        return f"those of {manifest}:{line} are not at 100 frames a second"
                    kind = f"{features['num_features']} of {features['type']}"
                    kinds.setdefault(kind, f"{manifest}:{line} has {kind}")
    return " and ".join(kinds.values()) if len(kinds) > 1 else ""


@contextmanager
def _as_a_cut(place: Place) -> Iterator[None]:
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
        raise InputError(f"{place}: damaged cut: {reason}") from error


def _read_cuts(path: Path, stored: bool, commands: Path | None) -> Iterator[tuple[Place, Any]]:
    from lhotse.cut.set import deserialize_cut  # Slow to import.

    with progress_if_slow(None, path.name, unit="cut") as bar:
        for manifest in files_of(path):
            sources = Sources(manifest, commands)
            prepare = sources.use_features if stored else sources.use_audio
            for line, entry in read_entries(manifest):
                place = Place(manifest, line)
                with _as_a_cut(place):
                    if entry["type"] != "PaddingCut" and not tracks_of(entry):
                        raise InputError(f"{place}: the cut has neither audio nor features")
                    for track in tracks_of(entry):
                        _drop_custom_fields(track)
                        prepare(track, line)
                    cut = deserialize_cut(entry)
                yield place, cut
                bar.update()


def _drop_custom_fields(track: Entry) -> None:
    """They may point to other files, which the recipe has no use for."""
    for owner in (track, *track.get("supervisions", ())):
        owner.pop("custom", None)
        owner.pop("alignment", None)


def _give_empty_texts(cut: Any) -> None:
    """Make speech without a transcript an utterance. A cut with no supervision is one, whole."""
    from lhotse import SupervisionSegment

    heard = list(heard_tracks(cut))
    for _, track in heard:
        for said in track.supervisions:
            if not said.text:  # It has no words to lose, so a window keeps its own part of it.
                start, end = max(said.start, 0), min(said.end, track.duration)
                said.text, said.start, said.duration = "", start, max(end - start, 0)
    if heard and not cut.supervisions:
        start, first = min(heard, key=lambda pair: pair[0])
        duration = max(offset + track.duration for offset, track in heard) - start
        for offset, track in heard:
            track.supervisions = [
                SupervisionSegment(
                    cut.id, first.recording_id, start - offset, duration, first.channel, ""
                )
            ]


def _spans(path: Path, cuts: Iterable[tuple[Place, Any]], keep_untranscribed: bool) -> list[Span]:
    """The speech to use. A cut that has none of it is named."""
    spans, untranscribed = [], []
    for place, cut in cuts:
        with _as_a_cut(place):
            if keep_untranscribed:
                _give_empty_texts(cut)
            own = spans_of(place, cut)
            if not own or any(said.text is None for said in cut.supervisions):
                untranscribed.append(str(cut.id))
        spans += own
    reason = "have no transcript, in whole or in part (see corpus.untranscribed)"
    name_left_out(path, "cut", untranscribed, reason)
    kept = distinct(spans)
    used = {span.place for span in kept}
    repeats = {span.place: str(span.cut.id) for span in spans if span.place not in used}
    name_left_out(path, "cut", repeats.values(), "only repeat speech of other cuts")
    return kept


def _utterances(path: Path, spans: list[Span], scratch: Path) -> list[Any]:
    """A cut for each span. It keeps its cut's id if it is that cut's only one.

    `spans` is emptied on the way, so that the cuts are not in memory twice.
    """
    uses_of_id, total = Counter(span.supervision.id for span in spans), len(spans)
    utterances, lost = [], []
    spans.reverse()
    while spans:
        of_cut = [spans.pop()]
        while spans and spans[-1].place == of_cut[0].place:
            of_cut.append(spans.pop())
        for index, span in enumerate(of_cut):
            name = str(span.supervision.id)
            if len(of_cut) == 1:
                name = str(span.cut.id)
            elif uses_of_id[span.supervision.id] > 1:
                name = f"{span.cut.id}-{index}"
            if span.missing > OVERHANG or span.end - span.start < SHORTEST:
                lost.append(name)
                continue
            if name.split() != [name]:
                raise InputError(f"{span.place}: the id {name!r} must be one word")
            with _as_a_cut(span.place):
                utterances.append(_utterance(name, span, scratch))
    advice = "cut at the supervisions, by CutSet.trim_to_supervisions(keep_overlapping=False)"
    leave_out(lost, total, path, advice)
    return utterances


def _utterance(name: str, span: Span, scratch: Path) -> Any:
    from lhotse import MonoCut, SupervisionSegment

    cut, said, start = span.cut, span.supervision, span.start
    duration = round((span.end - start) * cut.sampling_rate) / cut.sampling_rate
    if hasattr(cut, "tracks"):
        cut, start = cut.truncate(offset=start, duration=duration, preserve_id=True), 0.0
        if hasattr(cut, "tracks"):  # More than one track is heard.
            cut = _mixed_down(name, cut, f"{span.place.manifest} {name}", scratch)
        duration = cut.duration
    channel = cut.channel
    if isinstance(channel, list):
        if cut.has_features and len(channel) > 1:
            raise InputError(
                f"{span.place}: has features of several channels; set corpus.features=audio"
            )
        channel = span.channel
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
