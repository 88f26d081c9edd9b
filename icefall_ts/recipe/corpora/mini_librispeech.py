"""Five hours of LibriSpeech, split by speaker, with a lexicon and a trigram beside it."""

from pathlib import Path
from typing import Any

from icefall_ts.errors import InputError
from icefall_ts.formats.lexicon import read_lexicon
from icefall_ts.formats.transcripts import read_transcripts
from icefall_ts.recipe.corpora.corpus import SPLITS, Corpus, find_audio, whole_file_cut
from icefall_ts.recipe.data_settings import CorpusSettings

DEFAULTS = {
    "model": {"width": 192, "dilations": [1, 1, 1, 2, 3, 3]},
    "training": {"epochs": 14, "average": 2, "batch_seconds": 100},
    "tree": {"leaves": 500},
    "decoding": {"beam": 14, "lattice_beam": 6},
    "systems": {"monophone": {"training": {"epochs": 4}}},
}


def prepare_mini_librispeech(folder: Path, settings: CorpusSettings) -> Corpus:
    """Read {train,dev,test}/SPEAKER/CHAPTER/, lexicon.txt and 3gram.arpa.gz."""
    cuts = {split: _read_split(folder / split) for split in SPLITS}
    return Corpus(cuts, read_lexicon(folder / "lexicon.txt"), folder / "3gram.arpa.gz")


def _read_split(folder: Path) -> list[Any]:
    cuts = []
    for listing in sorted(folder.glob("*/*/*.trans.txt")):
        for name, words in read_transcripts(listing, "text").items():
            if Path(name).name != name:
                raise InputError(f"{listing}: the utterance id {name!r} is not a file's name")
            audio = find_audio(listing.parent / name)
            cuts.append(whole_file_cut(name, audio, words, listing.parent.parent.name))
    if not cuts:
        raise InputError(f"{folder}: found no SPEAKER/CHAPTER/*.trans.txt")
    return cuts
