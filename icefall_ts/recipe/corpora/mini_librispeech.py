"""Five hours of LibriSpeech, with a lexicon and a trigram if they lie beside it."""

from pathlib import Path
from typing import Any

from icefall_ts.errors import InputError
from icefall_ts.formats.lexicon import read_lexicon
from icefall_ts.formats.transcripts import read_transcripts
from icefall_ts.recipe.corpora.corpus import (
    SPLITS,
    Corpus,
    find_audio,
    name_unlisted_audio,
    whole_file_cut,
)
from icefall_ts.recipe.settings.data import CorpusSettings

DEFAULTS = {
    "model": {"width": 192, "dilations": [1, 1, 1, 2, 3, 3]},
    "training": {"epochs": 14, "average": 2, "batch_seconds": 100},
    "tree": {"leaves": 500},
    "decoding": {"beam": 14, "lattice_beam": 6},
    "systems": {"monophone": {"training": {"epochs": 4}}},
}

_LEXICONS = ("lexicon.txt", "librispeech-lexicon.txt")
_LANGUAGE_MODELS = ("3gram.arpa.gz", "3-gram.pruned.3e-7.arpa.gz", "3-gram.pruned.1e-7.arpa.gz")


def prepare_mini_librispeech(folder: Path, settings: CorpusSettings) -> Corpus:
    """Read {train,dev,test}/, or else OpenSLR's train-clean-5/ and dev-clean-2/.

    OpenSLR's has no test set, so the speakers of dev-clean-2 go to dev and test in turn.
    """
    if (folder / "train").is_dir():
        cuts = {split: _read_split(folder / split) for split in SPLITS}
    else:
        top = folder / "LibriSpeech" if (folder / "LibriSpeech").is_dir() else folder
        cuts = {"train": _read_split(top / "train-clean-5")}
        held_out = _read_split(top / "dev-clean-2")
        speakers = sorted({cut.supervisions[0].speaker for cut in held_out})
        for split, own in (("dev", speakers[::2]), ("test", speakers[1::2])):
            cuts[split] = [cut for cut in held_out if cut.supervisions[0].speaker in own]
    lexicon, lm = (
        next((folder / name for name in names if (folder / name).exists()), None)
        for names in (_LEXICONS, _LANGUAGE_MODELS)
    )
    return Corpus(cuts, read_lexicon(lexicon) if lexicon else (), lm)


def _read_split(folder: Path) -> list[Any]:
    cuts = []
    for listing in sorted(folder.glob("*/*/[!.]*.trans.txt")):
        for name, words in read_transcripts(listing, "text").items():
            if Path(name).name != name:
                raise InputError(f"{listing}: the utterance id {name!r} is not a file's name")
            audio = find_audio(listing.parent / name)
            cuts.append(whole_file_cut(name, audio, words, listing.parent.parent.name))
    if not cuts:
        raise InputError(f"{folder}: found no SPEAKER/CHAPTER/*.trans.txt")
    name_unlisted_audio(folder, cuts, "any *.trans.txt")
    return cuts
