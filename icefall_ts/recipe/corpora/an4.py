"""CMU's AN4: spelled names, addresses and dates, in upstream's layout, as WAV or FLAC."""

from itertools import chain
from pathlib import Path, PurePosixPath
from typing import Any

from icefall_ts.errors import InputError
from icefall_ts.formats.files import read_lines
from icefall_ts.formats.lexicon import Pronunciation, read_lexicon
from icefall_ts.formats.transcripts import read_transcripts
from icefall_ts.recipe.corpora.corpus import (
    Corpus,
    find_audio,
    hold_out_speakers,
    name_unlisted_audio,
    whole_file_cut,
)
from icefall_ts.recipe.settings.data import CorpusSettings

DEFAULTS: dict[str, Any] = {
    # The word LM is uniform, so a phone bigram would divide out what the network could use.
    "lang": {"phone_lm_order": 1},
    "tree": {"leaves": 260},
    "model": {"network": "cnn-tdnn", "dilations": [1, 2, 3, 4]},
    "augmentation": {"frequency_masks": 1, "time_masks_per_second": 0},
    "training": {"epochs": 24, "learning_rate": 0.007, "weight_decay": 0.1, "xent_weight": 0.1},
    "decoding": {"lm_scales": [1, 1.5, 2, 2.5, 3, 4], "word_penalties": [-2, 0, 2]},
    "systems": {
        "monophone": {
            "model": {"network": "tdnn", "dilations": [1, 1, 1, 2, 2]},
            "training": {"learning_rate": 0.004, "weight_decay": 0.05, "xent_weight": 0},
        },
        "student": {"combine": "product"},
    },
}


def prepare_an4(folder: Path, settings: CorpusSettings) -> Corpus:
    """AN4 has no dev set, so some training speakers become one.

    Speaker names begin with f or m. Taking them evenly from the sorted list keeps the mix.
    """
    train, dev = hold_out_speakers(_read_part(folder, "train"), settings, folder)
    cuts = {"train": train, "dev": dev, "test": _read_part(folder, "test")}
    name_unlisted_audio(folder / "wav", chain(*cuts.values()), "etc/*.fileids")
    lexicon = mark_positions(read_lexicon(folder / "etc/an4.dic"))
    return Corpus(cuts, lexicon, folder / "etc/an4.lm")


def mark_positions(lexicon: list[Pronunciation]) -> list[Pronunciation]:
    """Mark each phone as its word's beginning, inside, end or single phone, as Kaldi does.

    Training then tells A T from EIGHTY. It tells O from OH too, by their neighbours, because a
    word that sounds like an earlier one gets a last phone of its own.
    """
    marked = []
    sharing: dict[tuple[str, ...], list[str]] = {}
    for entry in lexicon:
        size = len(entry.tokens)
        marks = ["S"] if size == 1 else ["B", *"I" * (size - 2), "E"]
        homophones = sharing.setdefault(entry.tokens, [])
        homophones.append(entry.word)
        if len(homophones) > 1:
            marks[-1] += str(len(homophones))
        tokens = tuple(f"{phone}_{mark}" for phone, mark in zip(entry.tokens, marks))
        marked.append(entry._replace(tokens=tokens))
    return marked


def _read_part(folder: Path, part: str) -> list[Any]:
    listing, transcription = (folder / f"etc/an4_{part}.{s}" for s in ("fileids", "transcription"))
    transcripts = read_transcripts(transcription, "trn")
    cuts = []
    for number, line in read_lines(listing):
        path = PurePosixPath(line)
        if path.is_absolute() or ".." in path.parts or len(path.parts) < 2:
            raise InputError(f"{listing}:{number}: expected `.../speaker/utterance` below wav/")
        if path.name not in transcripts:
            raise InputError(
                f"{listing}:{number}: {path.name} is listed twice, or is not in {transcription}"
            )
        audio = find_audio(folder / "wav" / path)
        cuts.append(whole_file_cut(path.name, audio, transcripts.pop(path.name), path.parent.name))
    if transcripts:
        raise InputError(f"{transcription}: {next(iter(transcripts))} is not in {listing}")
    return cuts
