"""The teachers of a CTC or transducer recipe, and the check that they share its tokens."""

import hashlib
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch import nn

from icefall_ts.errors import InputError
from icefall_ts.plugin.checkpoints import Checkpoint, adapter_for
from icefall_ts.teachers import TeacherEnsemble, TokenTeachers

logger = logging.getLogger(__name__)

TOKENS = "icefall_ts_tokens"
"""The key of `params` for a hash of the file that defines the tokens."""


def token_teachers(
    models: Sequence[nn.Module], params: Any, head: str | None, wants_frames: bool
) -> nn.Module:
    """
    Args:
        head: of models that have several. Without it, a model with a CTC head and a transducer
            teaches by the first if the student `wants_frames`.
    """
    if not any(hasattr(models[0], part) for part in ("joiner", "forward_encoder")):
        if head:
            raise InputError("--teacher-head goes only with a model that has several heads")
        adapters = [adapter_for(model) for model in models]
        return TeacherEnsemble(models, adapters, None, params.get("subsampling_factor"))
    heads = [head or _head(model, wants_frames) for model in models]
    return TokenTeachers(models, heads, blank=params.get("blank_id", 0))


def _head(teacher: nn.Module, wants_frames: bool) -> str:
    has_ctc, has_joiner = (hasattr(teacher, part) for part in ("ctc_output", "joiner"))
    return "ctc" if has_ctc and (wants_frames or not has_joiner) else "transducer"


def token_file(params: Any) -> Path | None:
    """The recipe's BPE model, or else its tokens.txt; None if it names neither."""
    lang_dir = params.get("lang_dir") or params.get("lang")
    named = [
        params.get("bpe_model"),
        params.get("bbpe_model"),
        lang_dir and f"{lang_dir}/tokens.txt",
    ]
    return next((Path(name) for name in named if name and Path(name).is_file()), None)


def hash_of_tokens(params: Any) -> str:
    file = token_file(params)
    return "" if file is None else hashlib.sha256(file.read_bytes()).hexdigest()[:16]


def check_tokens(teacher: Checkpoint, params: Any, whose: str = "the student's") -> None:
    ours, theirs = (each.get(TOKENS) or hash_of_tokens(each) for each in (params, teacher.params))
    if ours and theirs and ours != theirs:
        raise InputError(
            f"{teacher.path}: was trained with other tokens than {whose}. Token KL needs one "
            "table of tokens; such a teacher can give its best hypotheses as transcripts"
        )
    if not (ours and theirs):
        logger.warning("%s: its tokens are not known; they must be %s", teacher.path, whose)
