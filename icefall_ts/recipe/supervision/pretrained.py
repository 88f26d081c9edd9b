"""What teaches the untranscribed speech: a pretrained model, or transcripts that were held back."""

import hashlib
import re
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from icefall_ts.compile.lang import Lang
from icefall_ts.errors import InputError
from icefall_ts.losses import TokenKLLoss
from icefall_ts.recipe.data import letters, untranscribed
from icefall_ts.recipe.data.batches import Batch, TokenTargets, Utterance
from icefall_ts.recipe.models.hardware import Hardware
from icefall_ts.recipe.runner import ranks
from icefall_ts.recipe.runner.cost import costed
from icefall_ts.recipe.runner.stages import MMI
from icefall_ts.recipe.settings.experiment import Settings
from icefall_ts.recipe.supervision import released
from icefall_ts.recipe.supervision.base import Planner, Setup, Supervision
from icefall_ts.teachers import (
    PretrainedTeacher,
    collate_token_targets,
    generate_targets,
    read_targets,
)
from icefall_ts.teachers.cuts import read_cuts
from icefall_ts.teachers.models.pretrained_tokens import OtherTokensError
from icefall_ts.teachers.stored.manifest import MANIFEST

_IN_A_SHARD = 100  # Utterances. An interruption loses no more than these.
_LONGEST_SECONDS = 120  # A model's attention takes memory by the square of the length.


class PretrainedTargets(Supervision):
    """Adds the untranscribed utterances, each with the teacher's next-token log P."""

    @classmethod
    def plan(cls, plan: Planner, name: str) -> dict[str, Any]:
        teacher = plan.settings.systems[name].pretrained
        targets = plan.add(
            MMI,
            targets_folder(teacher),
            store_token_targets,
            teacher=_name_or_folder(teacher),
            manifest=plan.corpus / untranscribed.MANIFEST,
            tokens=plan.lang / "tokens.txt",
            hardware=Hardware.choose(plan.hardware.device, plan.settings.training.precision),
        )
        return {"targets": targets}

    @classmethod
    def folders(cls, settings: Settings, name: str) -> list[str]:
        return [targets_folder(settings.systems[name].pretrained)]

    def __init__(self, setup: Setup) -> None:
        self._taught: list[Utterance] = []
        if setup.train and setup.targets:
            found = untranscribed.with_targets(setup.train, load_token_targets(setup.targets))
            self._taught = _at_own_rate(found, setup)

    def speech(self, utterances: Sequence[Utterance], epoch: int) -> Sequence[Utterance]:
        return [*utterances, *self._taught]

    def arguments(self, batch: Batch, loss: Any) -> dict[str, Any]:
        stored = [torch.tensor(u.targets.log_p) if u.targets else None for u in batch.utterances]
        return {"stored": stored}


class HeldBackTexts(Supervision):
    """Adds the utterances beyond `corpus.transcribed_hours`, with their true transcripts."""

    @classmethod
    def plan(cls, plan: Planner, name: str) -> dict[str, Any]:
        return {"held_back": plan.corpus / untranscribed.HELD_BACK}

    def __init__(self, setup: Setup) -> None:
        assert setup.train and setup.held_back
        found = untranscribed.with_held_back_texts(setup.train, setup.held_back)
        self._held_back = _at_own_rate(found, setup)

    def speech(self, utterances: Sequence[Utterance], epoch: int) -> Sequence[Utterance]:
        return [*utterances, *self._held_back]


def _at_own_rate(utterances: Sequence[Utterance], setup: Setup) -> list[Utterance]:
    return [replace(each, subsampling=setup.settings.model.subsampling) for each in utterances]


def targets_folder(teacher: str) -> str:
    """Where a pretrained teacher's targets lie. The hash parts two teachers of one last name."""
    last_name = re.sub(r"[^\w-]", "-", Path(teacher).name)
    return f"targets/{last_name}-{hashlib.sha256(teacher.encode()).hexdigest()[:6]}"


def _name_or_folder(teacher: str) -> Path | str:
    """As a `Path`, a folder's files are watched for changes."""
    if (folder := Path(teacher).expanduser()).is_dir():
        return folder.resolve()
    if not re.fullmatch(r"(\w[\w.-]*/)?\w[\w.-]*", teacher):
        raise InputError(f"pretrained: {teacher} is no folder, and no name of a Hugging Face model")
    return teacher


@ranks.on_all_ranks
def store_token_targets(
    folder: Path, teacher: Path | str, manifest: Path, tokens: Path, hardware: Hardware
) -> None:
    """Store for each cut the teacher's best tokens, and its distributions along them.

    No temperature is applied and nothing is pruned, so all students of this teacher share them.

    Args:
        teacher: a folder, or a name on the Hugging Face hub.
        tokens: the students' tokens.txt.
    """
    for cut in read_cuts(manifest):
        _check_audible(cut)
    model = _load_teacher(teacher, tokens).to(hardware.device)
    # float16 could overflow, with no later batch to make up for it.
    narrow = torch.autocast(torch.device(hardware.device).type, torch.bfloat16)
    with (
        costed(folder, resumes=True) if ranks.rank() == 0 else nullcontext(),
        narrow if hardware.precision == "bfloat16" else nullcontext(),
    ):
        generate_targets(
            _without_features(manifest),
            model,
            TokenKLLoss(),
            folder,
            keep_mass=1,
            shard_size=_IN_A_SHARD,
            max_duration=_LONGEST_SECONDS,
        )


def load_token_targets(folder: Path) -> dict[str, TokenTargets]:
    """What `store_token_targets` wrote, by utterance."""
    if released.has_token_targets(folder) and not (folder / MANIFEST).exists():
        return released.load_token_targets(folder)
    targets, loss = {}, TokenKLLoss()
    for cut in read_targets(folder):
        (tokens,), (log_p,) = collate_token_targets([cut], loss)
        targets[cut.id] = TokenTargets(tokens, log_p.half().numpy())
    return targets


def _without_features(manifest: Path) -> Iterator[Any]:
    return (cut.drop_features() for cut in read_cuts(manifest))


def _check_audible(cut: Any) -> None:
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


def _load_teacher(teacher: Path | str, tokens: Path) -> PretrainedTeacher:
    # In brackets, a token needs no twin among the teacher's.
    symbols = [
        f"<{token}>" if token in (letters.UNKNOWN, letters.SILENCE) else token
        for token in Lang(tokens.parent).tokens
    ]
    try:
        return PretrainedTeacher(teacher, symbols)
    except OtherTokensError as error:
        raise InputError(
            f"{error.difference} For a teacher of letters, set lang.lexicon=letters, list its "
            "letters in lang.alphabet, and take any others out of the transcripts"
        ) from error
