"""A corpus as icefall's LibriSpeech data module expects it, and a lang directory of BPE units."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from lhotse import Features, NumpyFilesWriter, fastcopy, load_manifest_lazy

from icefall_ts import InputError
from icefall_ts.compile import prepare_bpe_lang, token_sequences, write_token_lm
from icefall_ts.formats import read_lexicon
from icefall_ts.formats.files import read_bytes, read_lines, write_bytes, write_text
from icefall_ts.progress import progress
from icefall_ts.recipe.corpora import shar
from icefall_ts.recipe.corpora.corpus import evenly_spaced
from icefall_ts.recipe.corpora.loading import load_samples, load_stored_features
from icefall_ts.recipe.data.features import filterbanks
from icefall_ts.recipe.data.language import LANG_FILES, OTHER_LANG_FILES
from icefall_ts.recipe.runner.workers import jobs_of_the_task, workers

CUTS, TO_ALIGN = "cuts.jsonl.gz", "to-align.jsonl.gz"
DEV_SET, TEST_SET = "test-clean", "test-other"
"""What icefall's decode.py calls our dev and test sets."""

_BINS = 80
_CUTS_AT_ONCE = 100


def compute_fbank(folder: Path, manifest: Path) -> None:
    """Write the cuts again, with icefall's 80 filterbanks. Stored features are kept."""
    cuts, jobs = list(load_manifest_lazy(manifest)), jobs_of_the_task()
    parts = [cuts[first : first + _CUTS_AT_ONCE] for first in range(0, len(cuts), _CUTS_AT_ONCE)]
    with workers(max(min(jobs, len(parts)), 1), threads=1) as submit:
        started: Iterable[Any] = (submit(_store_fbank, folder, part) for part in parts)
        if jobs > 1:  # One job works as each part is asked for, which the bar then shows.
            started = list(started)
        done = progress(started, f"filterbanks of {manifest.name}", total=len(parts))
        _write_cuts(folder / CUTS, (cut for part in done for cut in part.result()))


def _store_fbank(folder: Path, cuts: Iterable[Any]) -> list[Any]:
    with NumpyFilesWriter(folder / "features") as writer:
        return [_with_features(cut, writer) for cut in cuts]


def _with_features(cut: Any, writer: NumpyFilesWriter) -> Any:
    if not cut.has_features:
        kind, rows = "kaldi-fbank", filterbanks(load_samples(cut), cut.sampling_rate, _BINS)
    elif cut.num_features != _BINS:
        raise InputError(
            f"{cut.id} has {cut.num_features} stored features, and zipformer_mmi takes "
            f"{_BINS}; to compute those, add --set corpus.features=audio"
        )
    elif cut.features.storage_type == shar.STORAGE_TYPE:  # icefall could not read them there.
        kind, rows = cut.features_type, load_stored_features(cut)
    else:
        return cut
    features = Features(
        type=kind,
        num_frames=len(rows),
        num_features=_BINS,
        frame_shift=0.01,
        sampling_rate=cut.sampling_rate,
        start=cut.start,
        duration=cut.duration,
        storage_type=writer.name,
        storage_path=str(writer.storage_path),
        storage_key=writer.write(cut.id, rows),
        recording_id=cut.recording_id,
        channels=cut.channel,
    )
    return fastcopy(cut, features=features)


def name_manifests(
    folder: Path, train: Path, dev: Path, test: Path, validation: int, aligned: int
) -> None:
    """Give each set the name of one of LibriSpeech's.

    Args:
        validation, aligned: how many cuts of dev validate training, and of train grow the trees.
    """
    _write_cuts(folder / TO_ALIGN, evenly_spaced(list(load_manifest_lazy(train)), aligned))
    for name, path in (("train-clean-100", train), (DEV_SET, dev), (TEST_SET, test)):
        _write_cuts(folder / f"librispeech_cuts_{name}.jsonl.gz", load_manifest_lazy(path))
    cuts = evenly_spaced(list(load_manifest_lazy(dev)), validation)
    if len(cuts) < 2:
        raise InputError(f"{dev}: the dev set needs at least two utterances")
    _write_cuts(folder / "librispeech_cuts_dev-clean.jsonl.gz", cuts[::2])
    _write_cuts(folder / "librispeech_cuts_dev-other.jsonl.gz", cuts[1::2])


def _write_cuts(path: Path, cuts: Iterable[Any]) -> None:
    write_text(path, "".join(json.dumps(cut.to_dict()) + "\n" for cut in cuts))


def prepare_bpe(folder: Path, sentences: Path, lexicon: Path, vocab_size: int) -> None:
    """BPE units and their bigram from the training text, with all the words of `lexicon`."""
    texts = [line for _, line in read_lines(sentences)]
    words = {entry.word for entry in read_lexicon(lexicon, literal=True)}
    prepare_bpe_lang(folder, texts, vocab_size, words=sorted(words))
    write_token_lm(folder, token_sequences(folder, texts))
    _open_once(folder)


def copy_lang(folder: Path, source: Path) -> None:
    """icefall writes into a lang directory, so it gets one of its own."""
    for name in (*LANG_FILES, *OTHER_LANG_FILES):
        if (source / name).exists():
            write_bytes(folder / name, read_bytes(source / name))
    _open_once(folder)


def _open_once(lang: Path) -> None:
    """That writes Linv.pt, which two trainings at once must not both try."""
    from icefall.lexicon import Lexicon

    Lexicon(lang)
