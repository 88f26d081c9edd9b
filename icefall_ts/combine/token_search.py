"""A joint search of CTC, transducer and attention models that share their tokens."""

import logging
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from icefall_ts.losses.token_kl import TokenKLLoss

logger = logging.getLogger(__name__)

_LOOK_AHEAD = 3


def search_tokens(
    models: Sequence[Any],
    limits: Sequence[int],
    weights: Sequence[float] | None = None,
    combine: str = "product",
    blank: int = 0,
    max_passes: int | None = None,
) -> list[list[int]]:
    """Greedy search, token by token, in the distribution that token KL teaches.

    Each model sums over its own alignments, so timing and frame rate do not matter. A pass checks
    a whole draft, and mends its wrong tokens. The draft only saves passes: the result is
    that of taking the likeliest next token until that is the end.

    Args:
        models: each one's `Scores` or `TokenPosterior` for a batch, as `TokenTeachers` gives them.
        limits: the most tokens of each utterance.
        weights, combine, blank: as in `TokenKLLoss`.
        max_passes: after so many, the drafts are returned as they are, with a warning. A model that
            has learnt little may never choose the end, and take a pass for each frame.
    """
    ensemble = TokenKLLoss(weights, combine, blank=blank)
    drafts = [draft[:most] for draft, most in zip(ensemble.token_sequences(models), limits)]
    settled = [0] * len(drafts)
    passes = 0
    while unfinished := {b for b, draft in enumerate(drafts) if settled[b] <= len(draft)}:
        if passes == max_passes:
            logger.warning(
                "The search of %d of %d utterances was stopped after %d passes; are these "
                "models trained?",
                len(unfinished),
                len(drafts),
                passes,
            )
            break
        passes += 1
        checked = [draft if b in unfinished else [] for b, draft in enumerate(drafts)]
        likeliest, tokens = ensemble.targets(models, checked).max(dim=2)
        choices = tokens.masked_fill(likeliest.isinf(), blank).tolist()
        for b in unfinished:
            drafts[b], settled[b] = _mended(drafts[b], settled[b], choices[b], blank, limits[b])
    return drafts


def _mended(
    draft: list[int], settled: int, choices: list[int], end: int, most: int
) -> tuple[list[int], int]:
    """The next draft, and how many of its tokens are certain, with the end as one more.

    Only the first mend is certain, since later choices follow a prefix that has changed. But
    speech is local, so they are good guesses, and taking them saves passes.
    """
    wrong = [k for k in range(settled, len(draft)) if choices[k] != draft[k]]
    first = wrong[0] if wrong else len(draft)
    if choices[first] == end or first == most:
        return draft[:first], first + 1
    apart = [k for before, k in pairwise(wrong) if k - before > _LOOK_AHEAD and choices[k] != end]
    draft = list(draft)
    for place in reversed([first, *apart]):
        ahead = draft[place : place + _LOOK_AHEAD]
        replaced = ahead.index(choices[place]) + 1 if choices[place] in ahead else 0
        draft[place : place + replaced] = [choices[place]]
    return draft[:most], first + 1
