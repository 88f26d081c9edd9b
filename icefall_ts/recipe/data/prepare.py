"""The first task of an experiment: a corpus as manifests and transcripts."""

import hashlib
import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from icefall_ts.errors import InputError
from icefall_ts.formats.documents import write_json
from icefall_ts.formats.files import normalise, read_lines, read_verbatim, write_lines, write_text
from icefall_ts.formats.glm import read_glm, read_glm_text
from icefall_ts.formats.lexicon import write_lexicon
from icefall_ts.formats.segments import read_segments
from icefall_ts.formats.stm import StmSegment, read_stm
from icefall_ts.formats.tar_members import TarMember
from icefall_ts.progress import progress
from icefall_ts.recipe.corpora import CORPORA, SPLITS
from icefall_ts.recipe.corpora.corpus import evenly_spaced, segment_cuts
from icefall_ts.recipe.corpora.left_out import LEFT_OUT, listing_left_out, name_left_out
from icefall_ts.recipe.corpora.loading import source_of
from icefall_ts.recipe.data import untranscribed
from icefall_ts.recipe.data.references import GLM, STM
from icefall_ts.recipe.runner.hashes import hash_file
from icefall_ts.recipe.settings.data import CorpusSettings

_PLACE = re.compile(r'"(source|storage_path)": "(?:[^"\\]|\\.)*"')


def prepare_corpus(
    folder: Path, name: str, source: Path | str, settings: CorpusSettings, files: Mapping[str, Path]
) -> None:
    """Write {split}.jsonl.gz (lhotse cuts), {split}.txt, sentences.txt and summary.json.

    Where there are any, it adds the corpus's lexicon.txt and lm.arpa, test.stm and test.glm, and
    left-out.txt.
    Untranscribed utterances are in train.jsonl.gz but not in train.txt or sentences.txt.

    Args:
        source: the corpus's folder. As a string it is no input, but where to put synthetic speech.
        files: those of the settings `segments`, `stm` and `glm` that are given. Any others are
            there only so that a change to them is noticed.
    """
    recipe = CORPORA[name]
    scratch = [folder / "audio"] if recipe.needs_scratch else []
    with listing_left_out(folder / LEFT_OUT):
        corpus = recipe.prepare(Path(source), settings, *scratch)
        _check_cuts(corpus.cuts, source)
        sets = dict(corpus.cuts) | {"test": _test_set(folder, corpus.cuts["test"], settings, files)}
    if "glm" in files:
        read_glm(files["glm"], reference=True)  # A fault should not wait for the end of the run.
        write_text(folder / GLM, read_glm_text(files["glm"]))

    source_hash, summary = cache(_hash_source), {}
    for split in SPLITS:
        limit = settings.train_utterances if split == "train" else settings.test_utterances
        cuts = evenly_spaced(sets[split], limit)
        for cut in progress(cuts, f"reading {split}"):
            cut.supervisions[0].text = in_case(cut.supervisions[0].text, settings.letter_case)
            # With this, a manifest changes whenever its audio or its stored features do.
            key = "features_sha256" if cut.has_features else "audio_sha256"
            cut.custom = {key: source_hash(source_of(cut))}
        summary[split] = {
            "utterances": len(cuts),
            "speakers": len({cut.supervisions[0].speaker for cut in cuts}),
            "minutes": round(sum(cut.duration for cut in cuts) / 60, 2),
        }
        if split == "train":
            if settings.has_untranscribed:
                summary[split] |= untranscribed.set_apart(folder, cuts, settings)
            write_lines(folder / "sentences.txt", _sentences(cuts))
        _write_set(folder, split, _at_speeds(cuts, settings.speeds) if split == "train" else cuts)
    if corpus.lexicon:
        write_lexicon(folder / "lexicon.txt", corpus.lexicon)
    if corpus.language_model:
        write_text(folder / "lm.arpa", read_verbatim(corpus.language_model))
    write_json(folder / "summary.json", {"sets": summary})


def hash_without_places(path: Path) -> str:
    """Of a manifest, wherever its audio lies: it holds the audio's hashes. Other files give ""."""
    if not path.name.endswith(".jsonl.gz"):
        return ""
    digest = hashlib.sha256()
    for _, line in read_lines(path):
        digest.update(_PLACE.sub("", line).encode())
    return digest.hexdigest()


def in_case(text: str, letter_case: str) -> str:
    return {"keep": text, "upper": text.upper(), "lower": text.lower()}[letter_case]


def _test_set(
    folder: Path, cuts: list[Any], settings: CorpusSettings, files: Mapping[str, Path]
) -> list[Any]:
    """The cuts to decode. If they are to be scored by time, this writes the reference."""
    if not files.keys() & {"stm", "segments"}:
        return cuts
    if settings.test_utterances:
        raise InputError("corpus.test_utterances cannot go with corpus.stm or corpus.segments")
    if not all(cut.has_recording for cut in cuts):
        raise InputError("corpus.stm needs test cuts whose recordings are at hand")
    audio: dict[str, str] = {}
    for cut in cuts:
        source = cut.recording.sources[0].source
        if audio.setdefault(cut.recording_id, source) != source:
            raise InputError(
                f"corpus.stm and corpus.segments need whole recordings, but {cut.recording_id} is "
                f"both {audio[cut.recording_id]} and {source}"
            )
    _write_stm(folder / STM, _timed_reference(cuts, files.get("stm")))
    return _resegmented(audio, files["segments"]) if "segments" in files else cuts


def _hash_source(name: str) -> str:
    member = TarMember.named(name)
    return hashlib.sha256(member.read()).hexdigest() if member else hash_file(Path(name))


def _write_set(folder: Path, split: str, cuts: Iterable[Any]) -> None:
    texts: dict[str, str | None] = {}

    def manifest() -> Iterator[str]:
        for cut in cuts:
            if cut.id in texts:  # Only a copy at another speed can be.
                raise InputError(f"corpus.speeds: the utterance id {cut.id} is used 2 times")
            texts[cut.id] = cut.supervisions[0].text
            yield json.dumps(cut.to_dict())

    write_lines(folder / f"{split}.jsonl.gz", manifest())
    lines = (" ".join([name, *text.split()]) for name, text in texts.items() if text is not None)
    write_lines(folder / f"{split}.txt", lines)


def _sentences(cuts: Sequence[Any]) -> Iterator[str]:
    """The text for language models. A copy at another speed would only distort their counts."""
    texts = {cut.id: text for cut in cuts if (text := cut.supervisions[0].text) is not None}
    for name, text in texts.items():
        original = untranscribed.AT_ANOTHER_SPEED.sub("", name)
        if original == name or original not in texts:
            yield text


def _check_cuts(sets: Mapping[str, Sequence[Any]], source: Path | str) -> None:
    """Ids are given the spelling that they will have when they are read from a transcript."""
    for split, cuts in sets.items():
        if not cuts:
            raise InputError(f"{source}: the {split} set holds no utterances")
    cuts = [cut for split in sets for cut in sets[split]]
    for cut in cuts:
        cut.id = cut.supervisions[0].id = normalise(cut.id)
        if cut.id.split() != [cut.id] or cut.id.startswith((";;", "\ufeff")):
            raise InputError(
                f"{source}: the utterance id {cut.id!r} must be one word, and cannot begin with ;; "
                "or a byte-order mark"
            )
    name, uses = Counter(cut.id for cut in cuts).most_common(1)[0]
    if uses > 1:
        raise InputError(f"{source}: the utterance id {name} is used {uses} times")
    rates = {cut.sampling_rate: cut for cut in cuts}
    if len(rates) > 1:
        examples = "; ".join(f"{source_of(cut)} has {rate} Hz" for rate, cut in rates.items())
        raise InputError(f"mixed sample rates, so resample the corpus to one: {examples}")


def _at_speeds(cuts: Sequence[Any], speeds: Sequence[float]) -> Iterator[Any]:
    """Resampled copies, which differ in tempo and pitch. As in Kaldi, each is another speaker."""
    for speed in dict.fromkeys(speeds):
        for cut in cuts:
            if speed != 1:
                cut = cut.perturb_speed(speed)
                cut.supervisions[0].speaker += f"_sp{speed}"
            yield cut


def _resegmented(recordings: Mapping[str, str], path: Path) -> list[Any]:
    """The recordings, cut as a Kaldi segments file says. These cuts have no transcripts."""
    audio = {name: Path(source) for name, source in recordings.items()}
    segments = read_segments(path)
    _check_recordings(path, {segment.recording for segment in segments}, set(audio))
    return segment_cuts([s for s in segments if s.recording in audio], audio, path)


def _timed_reference(cuts: Sequence[Any], path: Path | None) -> list[StmSegment]:
    """The part of an STM that is about the recordings of `cuts`, or else their own words."""
    if path is None:
        return [
            StmSegment(c.recording_id, "1", s.speaker, c.start, c.end, tuple(s.text.split()))
            for c in cuts
            for s in c.supervisions
        ]
    segments, recordings = read_stm(path), {cut.recording_id for cut in cuts}
    channels = Counter(name for name, _ in {(s.recording, s.channel) for s in segments})
    _check_recordings(path, set(channels), recordings)
    if several := [name for name in sorted(recordings) if channels[name] > 1]:
        raise InputError(f"{path}: {several[0]} has several channels; make each a recording")
    return [segment for segment in segments if segment.recording in recordings]


def _check_recordings(path: Path, named: set[str], tested: set[str]) -> None:
    if lacking := tested - named:
        instead = f"; it has others, such as {min(named - tested)}" if named - tested else ""
        raise InputError(f"{path}: lacks the test recording {min(lacking)}{instead}")
    name_left_out(path, "recording", sorted(named - tested), "are not in the test set")


def _write_stm(path: Path, segments: Sequence[StmSegment]) -> None:
    lines = (
        f"{s.recording} {s.channel} {s.speaker} {s.start:.3f} {s.end:.3f} <o> {' '.join(s.words)}\n"
        for s in sorted(segments, key=lambda segment: (segment.recording, segment.start))
    )
    write_text(path, "".join(lines))
