"""The task in which a pretrained model hears the untranscribed speech, and what it stores."""

import json
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import torch

from icefall_ts.compile.lang import Lang
from icefall_ts.errors import InputError
from icefall_ts.formats.archive import read_archive, write_archive
from icefall_ts.formats.files import read_lines
from icefall_ts.losses import TokenKLLoss
from icefall_ts.progress import progress
from icefall_ts.recipe.corpora.loading import load_samples
from icefall_ts.recipe.data import letters
from icefall_ts.recipe.data.batches import TokenTargets
from icefall_ts.recipe.models.hardware import Hardware
from icefall_ts.recipe.runner.cost import costed
from icefall_ts.teachers import PretrainedTeacher

_KIND, _FORMAT_VERSION = "token_targets", 1
_IN_A_PART = 20  # Utterances. An interruption loses no more than these.
_LONGEST_SECONDS = 120  # A model's attention takes memory by the square of the length.


def store_token_targets(
    folder: Path, teacher: Path | str, manifest: Path, tokens: Path, hardware: Hardware
) -> None:
    """Write part-N.npz: for each cut the teacher's best tokens, and its log P along them.

    No temperature is applied, so all students of this teacher share them.

    Args:
        teacher: a folder, or a name on the Hugging Face hub.
        tokens: the students' tokens.txt.
    """
    cuts = _audible_cuts(manifest)
    parts = {
        folder / f"part-{number:06d}.npz": cuts[first : first + _IN_A_PART]
        for number, first in enumerate(range(0, len(cuts), _IN_A_PART))
    }
    model = _load_teacher(teacher, tokens).to(hardware.device)
    due = [path for path in parts if not path.exists()]
    title = f"targets of {model.name}"
    for path in progress(due, title, unit="part", initial=len(parts) - len(due), total=len(parts)):
        with costed(folder, resumes=True):
            found = {cut.id: _hear(model, cut, hardware) for cut in parts[path]}
            _write_part(path, found)


def load_token_targets(folder: Path) -> dict[str, TokenTargets]:
    """What `store_token_targets` wrote, by utterance."""
    targets = {}
    for path in sorted(folder.glob("part-*.npz")):
        stored = read_archive(path, _KIND, _FORMAT_VERSION)
        ends = np.cumsum([len(tokens) + 1 for tokens in stored["tokens"]])
        rows = np.split(stored["log_p"], ends[:-1])
        for name, tokens, log_p in zip(stored["ids"], stored["tokens"], rows, strict=True):
            targets[name] = TokenTargets(tokens, log_p)
    return targets


def _write_part(path: Path, targets: Mapping[str, TokenTargets]) -> None:
    fields = {
        "ids": list(targets),
        "tokens": [each.tokens for each in targets.values()],
        "log_p": np.concatenate([each.log_p for each in targets.values()]),
    }
    write_archive(path, _KIND, _FORMAT_VERSION, fields)


def _audible_cuts(manifest: Path) -> list[Any]:
    from lhotse import MonoCut  # Slow to import.

    cuts = [MonoCut.from_dict(json.loads(line)) for _, line in read_lines(manifest)]
    for cut in cuts:
        if not cut.has_recording:
            raise InputError(
                f"the untranscribed cut {cut.id} has only features, but a pretrained teacher "
                "needs its audio; put its recording where its manifest says"
            )
        if cut.duration > _LONGEST_SECONDS:
            raise InputError(
                f"the untranscribed cut {cut.id} lasts {cut.duration:.0f} s; cut it into pieces "
                f"of at most {_LONGEST_SECONDS} s, as CutSet.cut_into_windows does"
            )
    return [cut.drop_features() for cut in cuts]


def _load_teacher(teacher: Path | str, tokens: Path) -> PretrainedTeacher:
    # In brackets, a token needs no twin among the teacher's.
    symbols = [
        f"<{token}>" if token in (letters.UNKNOWN, letters.SILENCE) else token
        for token in Lang(tokens.parent).tokens
    ]
    try:
        return PretrainedTeacher(teacher, symbols)
    except InputError as error:
        difference, mismatched, _ = str(error).partition(" Token KL needs them to match")
        if not mismatched:
            raise
        raise InputError(
            f"{difference} For a teacher of letters, set lang.lexicon=letters, list its letters "
            "in lang.alphabet, and take any others out of the transcripts"
        ) from error


def _hear(teacher: PretrainedTeacher, cut: Any, hardware: Hardware) -> TokenTargets:
    samples, loss = load_samples(cut), TokenKLLoss()
    # float16 could overflow, with no later batch to make up for it.
    narrow = torch.autocast(torch.device(hardware.device).type, torch.bfloat16)
    with narrow if hardware.precision == "bfloat16" else nullcontext():
        heard = [teacher([samples], sample_rate=cut.sampling_rate)]
    tokens = loss.token_sequences(heard, [None])
    return TokenTargets(tokens[0], loss.targets(heard, tokens)[0].half().cpu().numpy())
