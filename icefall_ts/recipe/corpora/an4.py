"""CMU's AN4: spelled names, addresses and dates, in upstream's layout, as WAV or FLAC."""

from pathlib import Path, PurePosixPath
from typing import Any

from icefall_ts.errors import InputError
from icefall_ts.formats.files import read_lines
from icefall_ts.formats.lexicon import read_lexicon
from icefall_ts.formats.transcripts import read_transcripts
from icefall_ts.recipe.corpora.corpus import Corpus, evenly_spaced, find_audio, whole_file_cut
from icefall_ts.recipe.data_settings import CorpusSettings

DEFAULTS: dict[str, Any] = {}


def prepare_an4(folder: Path, settings: CorpusSettings) -> Corpus:
    """AN4 has no dev set, so some training speakers become one.

    Speaker names begin with f or m. Taking them evenly from the sorted list keeps the mix.
    """
    training = _read_part(folder, "train")
    speakers = sorted({cut.supervisions[0].speaker for cut in training})
    if settings.dev_speakers >= len(speakers):
        raise InputError(
            f"{folder}: corpus.dev_speakers is {settings.dev_speakers}, which leaves none of the "
            f"{len(speakers)} training speakers"
        )
    held_out = evenly_spaced(speakers, settings.dev_speakers)
    cuts = {
        "train": [cut for cut in training if cut.supervisions[0].speaker not in held_out],
        "dev": [cut for cut in training if cut.supervisions[0].speaker in held_out],
        "test": _read_part(folder, "test"),
    }
    return Corpus(cuts, read_lexicon(folder / "etc/an4.dic"), folder / "etc/an4.lm")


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
