"""The part of a training set that has no transcripts, or whose transcripts are held back."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from icefall_ts.errors import InputError
from icefall_ts.formats.files import write_lines
from icefall_ts.formats.transcripts import read_transcripts, write_transcripts
from icefall_ts.recipe.corpora.corpus import evenly_spaced
from icefall_ts.recipe.data.batches import Split, TokenTargets, Utterance, load_features
from icefall_ts.recipe.settings.data import CorpusSettings

MANIFEST, HELD_BACK = "untranscribed.jsonl.gz", "held-back.txt"
"""Their names in an experiment's corpus/ folder."""

AT_ANOTHER_SPEED = re.compile(r"_sp\d+\.\d+$")
"""As lhotse ends the id of such a copy."""


def set_apart(folder: Path, cuts: Sequence[Any], settings: CorpusSettings) -> dict[str, float]:
    """Set the text of each untranscribed cut to None, and write `MANIFEST` and `HELD_BACK`.

    Returns:
        What the corpus's summary says of them.
    """
    transcribed = [cut for cut in cuts if cut.supervisions[0].text or not settings.untranscribed]
    if not transcribed:
        raise InputError("no training utterance has a transcript; the lexicon and LM need some")
    kept = transcribed
    if settings.transcribed_hours:
        seconds: dict[str, float] = {}  # A copy at another speed is no more speech.
        for cut in transcribed:
            if cut.id == _original(cut.id) or _original(cut.id) not in seconds:
                seconds[_original(cut.id)] = cut.duration
        share, originals = 3600 * settings.transcribed_hours / sum(seconds.values()), list(seconds)
        chosen = set(evenly_spaced(originals, max(round(share * len(originals)), 1)))
        kept = [cut for cut in transcribed if _original(cut.id) in chosen]
    names = {cut.id for cut in kept}
    held_back = {c.id: c.supervisions[0].text.split() for c in transcribed if c.id not in names}
    others = [cut for cut in cuts if cut.id not in names]
    if not others:
        raise InputError(
            "every training utterance keeps its transcript; lower corpus.transcribed_hours, add "
            "cuts without text, or leave out that setting and corpus.untranscribed"
        )
    for cut in others:
        cut.supervisions[0].text = None
    write_lines(folder / MANIFEST, (json.dumps(cut.to_dict()) for cut in others))
    write_transcripts(folder / HELD_BACK, held_back)
    return {
        "untranscribed_utterances": len(others),
        "untranscribed_minutes": round(sum(cut.duration for cut in others) / 60, 2),
    }


def with_targets(train: Split, targets: Mapping[str, TokenTargets]) -> list[Utterance]:
    """The untranscribed utterances, each with what a teacher heard in it."""
    return [replace(u, targets=found) for u, found in _matched(train, targets)]


def with_held_back_texts(train: Split, held_back: Path) -> list[Utterance]:
    """The utterances whose transcripts were held back, with those."""
    texts = read_transcripts(held_back, "text")
    return [replace(u, text=" ".join(words)) for u, words in _matched(train, texts)]


def _matched(train: Split, by_name: Mapping[str, Any]) -> list[tuple[Utterance, Any]]:
    """Neither words nor token targets have times, so a copy at another speed shares them."""
    transcribed, found = train.texts(), []
    for name, rows in load_features(train.features).items():
        source = name if name in by_name else _original(name)
        if name not in transcribed and source in by_name:
            found.append((Utterance(name, rows), by_name[source]))
    return found


def _original(name: str) -> str:
    return AT_ANOTHER_SPEED.sub("", name)
